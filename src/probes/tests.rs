//! Runs each probe on seeded mutations of its samples, the same on every run. `tests/fuzz/run` searches further.

use super::PROBES;

const MUTATIONS: u64 = 1500;

const FRAGMENTS: [&[u8]; 16] = [
    b"\0",
    b"\xff",
    b"\xf0\x9f\x98\x80",
    b"\"",
    b"\\",
    b"\\ud800",
    b"<",
    b"&",
    b"]]>",
    b"\r\n",
    b":",
    b"%",
    b"-1",
    b"1e999",
    b"18446744073709551616",
    b"[[[[[[[[[",
];

fn mutate(bytes: &mut Vec<u8>, others: &[Vec<u8>], random: &mut fastrand::Rng) {
    let start = random.usize(..=bytes.len());
    let span = start..(start + random.usize(..8)).min(bytes.len());
    let other = random.choice(others).unwrap();
    let new = match random.u8(..6) {
        0 => vec![random.u8(..)],
        1 => Vec::new(),
        2 => bytes[span.clone()].repeat(random.usize(2..40)),
        3 => other[random.usize(..other.len())..].iter().take(random.usize(..30)).copied().collect(),
        4 => return bytes.truncate(start),
        _ => random.choice(FRAGMENTS).unwrap().into(),
    };
    bytes.splice(span, new);
}

#[test]
fn no_parser_misbehaves() {
    for probe in PROBES {
        let samples = (probe.samples)();
        for seed in 0..MUTATIONS {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut input = samples[seed as usize % samples.len()].clone();
            for _ in 0..random.u8(..4) {
                mutate(&mut input, &samples, &mut random);
            }
            let outcome = std::panic::catch_unwind(|| (probe.run)(&input));
            assert!(outcome.is_ok(), "{} fails on b\"{}\"", probe.name, input.escape_ascii());
        }
    }
}
