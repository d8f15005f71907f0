//! Feeds libFuzzer's input to the probe that `PROBE` names, after putting its samples in the folder `CORPUS`.

#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use rouse::probes::{PROBES, Probe};

static PROBE: LazyLock<&Probe> = LazyLock::new(|| {
    let Some(probe) = PROBES.iter().find(|probe| env::var("PROBE").is_ok_and(|name| name == probe.name))
    else {
        println!("{}", PROBES.map(|probe| probe.name).join(" "));
        std::process::exit(0);
    };
    for (number, sample) in (probe.samples)().iter().enumerate() {
        fs::write(format!("{}/sample-{number}", env::var("CORPUS").unwrap()), sample).unwrap();
    }
    probe
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&PROBE), |input: &[u8]| (PROBE.run)(input));
