use std::sync::LazyLock;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::{Http, Response, Server};

static KEY: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::generate(KeySize::Rsa2048).unwrap());

/// An application server. All of them in one test run have the same key.
pub struct Sender(pub Http);

impl Sender {
    pub fn to(server: &Server) -> Self {
        Self(server.http())
    }

    pub fn public_der() -> Vec<u8> {
        KEY.public_key().as_der().unwrap().as_ref().to_vec()
    }

    pub fn pbkbase64() -> String {
        STANDARD.encode(pem::encode(&pem::Pem::new("PUBLIC KEY", Self::public_der())))
    }

    pub fn signature(message: &str) -> Vec<u8> {
        let mut signature = vec![0; KEY.public_modulus_len()];
        KEY.sign(
            &RSA_PKCS1_SHA256,
            &aws_lc_rs::rand::SystemRandom::new(),
            message.as_bytes(),
            &mut signature,
        )
        .unwrap();
        signature
    }

    /// A signed notification, with `fields` added or put in place of its own.
    pub fn body(message: &str, fields: Value) -> String {
        let signature = hex::encode(Self::signature(message));
        let mut body = json!({"messageType": "notification", "message": message, "signature": signature});
        body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        body.to_string()
    }

    pub fn post(&mut self, path: &str, message: &str, fields: Value) -> Response {
        self.0.request("POST", path, "", Self::body(message, fields))
    }

    #[track_caller]
    pub fn send(&mut self, path: &str, message: &str) {
        self.send_all(path, &[message.into()]);
    }

    /// Tries again for as long as the store takes to come back.
    #[track_caller]
    pub fn send_until_accepted(&mut self, path: &str, message: &str) {
        super::eventually("mail is taken again", || self.post(path, message, json!({})).status == 200);
    }

    /// Pipelines the messages, and checks that each is accepted.
    #[track_caller]
    pub fn send_all(&mut self, path: &str, messages: &[String]) {
        self.post_all(path, messages.iter().map(|message| Self::body(message, json!({}))).collect());
    }

    #[track_caller]
    pub fn post_all(&mut self, path: &str, bodies: Vec<String>) {
        for batch in bodies.chunks(100) {
            self.0
                .send(batch.iter().flat_map(|body| Http::encode("POST", path, "", body)).collect::<Vec<_>>());
            for _ in batch {
                let response = self.0.response();
                assert_eq!((response.status, response.json()), (200, json!({"status": "ACCEPTED"})));
            }
        }
    }
}
