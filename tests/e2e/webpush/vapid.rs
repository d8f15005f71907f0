//! VAPID in each of its forms.

use std::time::SystemTime;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use super::expect_error;
use crate::harness::{Browser, Mode, Server, eventually};

const ORIGIN: &str = "https://push.example.com:8443";
const SETTINGS: &str = "public_url = 'https://push.example.com:8443/'";

struct Key(EcdsaKeyPair);

impl Key {
    fn new() -> Self {
        Self(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
    }

    fn public(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.0.public_key())
    }

    fn jwt(&self, algorithm: &str, claims: Value) -> String {
        let signed = [json!({"typ": "JWT", "alg": algorithm}), claims]
            .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        let signature = self.0.sign(&aws_lc_rs::rand::SystemRandom::new(), signed.as_bytes()).unwrap();
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature))
    }

    fn header(&self, claims: Value) -> String {
        format!("Authorization: vapid t={}, k={}\r\n", self.jwt("ES256", claims), self.public())
    }
}

fn from_now(seconds: i64) -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 + seconds
}

#[test]
fn every_form_of_a_good_jwt_is_taken() {
    let (server, key) = (Server::start(Mode::ANY, SETTINGS), Key::new());
    let padded = STANDARD.encode(key.0.public_key());
    let mut browser = Browser::new(&server);
    let (bound, open) = (browser.register(1, Some(&padded)), browser.register(2, None));
    assert!(bound.starts_with("/wpush/v2/"));
    let (jwt, public) = (key.jwt("ES256", json!({"aud": ORIGIN, "exp": from_now(3600)})), key.public());
    for headers in [
        format!("Authorization: vapid t={jwt},k={public}\r\n"),
        format!("Authorization: Vapid  K=\"{padded}\" , realm=\"a,b\", T = \"{jwt}\"\r\n"),
        format!("Authorization: vapid t={jwt},k={}\r\n", STANDARD.encode(key.0.public_key().as_der().unwrap().as_ref())),
        format!("Authorization: WebPush {jwt}\r\nCrypto-Key: dh=BNo;p256ecdsa={public}\r\n"),
        format!("Authorization: bearer {jwt}\r\nCrypto-Key: dh=BNo, p256ecdsa=\"{padded}\"\r\n"),
        key.header(json!({"aud": "https://PUSH.example.com:8443/", "exp": from_now(86_460), "sub": "mailto:ops@example.com"})),
        key.header(json!({"aud": ["https://example.com", ORIGIN], "exp": from_now(-30) as f64 + 0.5})),
    ] {
        [&bound, &open].iter().for_each(|path| server.http().push_all(path, &headers, &["signed"]));
        assert_eq!(browser.take(2), ["signed"; 2]);
    }
}

#[test]
fn a_bad_jwt_is_refused_with_what_to_change() {
    let (server, key, stranger) = (Server::start(Mode::ANY, SETTINGS), Key::new(), Key::new());
    let mut browser = Browser::new(&server);
    let (bound, open) = (browser.register(1, Some(&key.public())), browser.register(2, None));
    let (good, mut http) = (json!({"aud": ORIGIN, "exp": from_now(3600)}), server.http());
    let (jwt, public) = (key.jwt("ES256", good.clone()), key.public());
    // Each has been verified once, so what follows is also tried against the cache.
    http.push_all(&open, &format!("Authorization: vapid t={jwt}, k={public}\r\n"), &["signed"]);
    let strangers = stranger.header(good.clone());
    http.push_all(&open, &strangers, &["signed"]);
    browser.take(2);

    // One key in front for the signature, and the subscription's own behind it for the comparison.
    let wrapped = stranger.0.public_key().as_der().unwrap();
    let both = URL_SAFE_NO_PAD.encode([wrapped.as_ref(), key.0.public_key().as_ref()].concat());
    expect_error(
        &http.push(&bound, &strangers.replace(&stranger.public(), &both), "body"),
        401,
        109,
        "P-256",
    );
    expect_error(&http.push(&bound, "", "body"), 401, 109, "needs VAPID");
    expect_error(&http.push(&bound, &strangers, "body"), 401, 109, "applicationServerKey");
    expect_error(&http.push(&bound.replace("/v2/", "/v1/"), "", "body"), 404, 102, "did not issue");
    for (headers, named) in [
        ("Authorization: key=AIza\r\n".into(), "scheme"),
        (format!("Authorization: vapid t={jwt}\r\n"), "k=<key>"),
        (format!("Authorization: WebPush {jwt}\r\n"), "p256ecdsa"),
        (format!("Authorization: vapid t=a.b.c, k={public}\r\n"), "base64url"),
        (format!("Authorization: vapid t={jwt}, k=AAAA\r\n"), "P-256"),
        (format!("Authorization: vapid t={jwt}, k={}\r\n", stranger.public()), "signature"),
        (format!("Authorization: vapid t={}, k={public}\r\n", key.jwt("none", good)), "ES256"),
        (key.header(json!({"aud": "https://push.example.com", "exp": from_now(60)})), ORIGIN),
        (key.header(json!({"aud": format!("{ORIGIN}{bound}"), "exp": from_now(60)})), "aud"),
        (key.header(json!({"exp": from_now(60)})), "aud"),
        (key.header(json!({"aud": ORIGIN, "exp": from_now(60).to_string()})), "exp"),
        (key.header(json!({"aud": ORIGIN, "exp": from_now(-600)})), "expired"),
        (key.header(json!({"aud": ORIGIN, "exp": from_now(87_600)})), "24 hours"),
    ] {
        [&bound, &open]
            .iter()
            .for_each(|path| expect_error(&http.push(path, &headers, "body"), 401, 109, named));
    }
    browser.expect_nothing();
}

#[test]
fn a_cached_jwt_still_expires() {
    let (server, key) = (Server::start(Mode::ANY, SETTINGS), Key::new());
    let (path, mut http) = (Browser::new(&server).register(1, None), server.http());
    let headers = format!("TTL: 0\r\n{}", key.header(json!({"aud": ORIGIN, "exp": from_now(-296)})));
    http.push_all(&path, &headers, &["just in time"]);
    eventually("it is refused", || http.push(&path, &headers, "late").status == 401);
}
