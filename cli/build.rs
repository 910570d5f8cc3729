//! Builds `libsk_soft.so` for the command to carry, because `cargo install` installs no libraries.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use sha2::{Digest as _, Sha256};

const LIBRARY: &str = "libsk_soft.so";
const SOURCES: [&str; 8] = [
    "Cargo.lock",
    "Cargo.toml",
    "sk-api/Cargo.toml",
    "sk-api/src",
    "sk-soft",
    "token/Cargo.toml",
    "token/src",
    "cli/build.rs",
];
/// Lets the link step inline `p256`'s field arithmetic, which is too long for LLVM's usual limits.
/// The penalty keeps this to functions that make few calls, or the library would outgrow its 2 MB.
const INLINING: &str = "-Cllvm-args=-import-instr-limit=300 -inline-threshold=900 -inline-call-penalty=300";

fn main() -> Result<(), Box<dyn Error>> {
    let workspace = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("..");
    for source in SOURCES {
        println!("cargo::rerun-if-changed={}", workspace.join(source).display());
    }
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let library = fs::read(build(&workspace, &out)?)?;
    println!("cargo::rustc-env=PROVIDER_DIGEST={}", hex::encode(&Sha256::digest(&library)[..8]));
    Ok(fs::write(out.join(LIBRARY), library)?)
}

fn build(workspace: &Path, out: &Path) -> Result<PathBuf, Box<dyn Error>> {
    let target = env::var("TARGET")?;
    // The outer build has its own target folder locked. This one sits beside its profiles, where
    // clippy, debug and release builds share it.
    let profile = out.ancestors().nth(3).filter(|profile| profile.join("deps").is_dir());
    let folder = profile.and_then(Path::parent).unwrap_or(out).join("embedded-provider");
    let status = Command::new(env::var("CARGO")?)
        .args(["rustc", "--release", "--package", "sk-soft", "--target", &target, "--target-dir"])
        .arg(&folder)
        .args(["--", INLINING])
        .current_dir(workspace)
        // Under clippy these would lint the provider instead of building it.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CLIPPY_ARGS")
        .status()?;
    if !status.success() {
        return Err(format!("building {LIBRARY} failed: {status}").into());
    }
    Ok(folder.join(target).join("release").join(LIBRARY))
}
