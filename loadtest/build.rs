//! Compiles `preload/slow_disk.rs`, which `disk.rs` embeds so that the load tester stays one file.

use std::env;
use std::path::Path;
use std::process::Command;

const SOURCE: &str = "preload/slow_disk.rs";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let variable = |name| env::var_os(name).expect("cargo sets it for a build script");
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.args(["--edition=2024", "--crate-type=cdylib", "-O", "-Cpanic=abort", "-Cstrip=symbols", SOURCE]);
    rustc.arg("--target").arg(variable("TARGET"));
    rustc.arg("-o").arg(Path::new(&variable("OUT_DIR")).join("slow_disk.so"));
    if let Ok(linker) = env::var("RUSTC_LINKER") {
        rustc.arg(format!("-Clinker={linker}"));
    }
    assert!(rustc.status().expect("cannot run rustc").success(), "cannot compile {SOURCE}");
}
