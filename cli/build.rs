//! Builds the two libraries for the command to carry, because `cargo install` installs none.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use sha2::{Digest as _, Sha256};

const PROVIDER: &str = "libsk_soft.so";
const PRELOAD: &str = "libsk_soft_preload.so";
const SOURCES: [&str; 9] = [
    "Cargo.lock",
    "Cargo.toml",
    "preload",
    "sk-api/Cargo.toml",
    "sk-api/src",
    "sk-soft",
    "token/Cargo.toml",
    "token/src",
    "cli/build.rs",
];

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    let workspace = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("..");
    for source in SOURCES {
        // Relative, so that a build stays fresh for another checkout of the same files.
        println!("cargo::rerun-if-changed=../{source}");
    }
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // The outer build has its own target folder locked. This one sits beside its profiles, where
    // clippy, debug and release builds share it.
    let profile = out.ancestors().nth(3).filter(|profile| profile.join("deps").is_dir());
    let folder = profile.and_then(Path::parent).unwrap_or(&out).join("embedded-provider");
    let build = Build { workspace, folder, target: env::var("TARGET")? };

    fs::copy(build.cargo("sk-soft", "provider", &[])?.join(PROVIDER), out.join(PROVIDER))?;
    build.preload(&out.join(PRELOAD))?;
    for (variable, library) in [("PROVIDER_DIGEST", PROVIDER), ("PRELOAD_DIGEST", PRELOAD)] {
        let digest = Sha256::digest(fs::read(out.join(library))?);
        println!("cargo::rustc-env={variable}={}", hex::encode(&digest[..8]));
    }
    Ok(())
}

struct Build {
    workspace: PathBuf,
    folder: PathBuf,
    target: String,
}

impl Build {
    /// Builds a package, and returns the folder that has the result.
    fn cargo(&self, package: &str, profile: &str, options: &[&str]) -> Result<PathBuf> {
        run(Command::new(env::var("CARGO")?)
            .args(["rustc", "--profile", profile, "--package", package, "--target", &self.target])
            .arg("--target-dir")
            .arg(&self.folder)
            .args(options)
            .current_dir(&self.workspace)
            // Under clippy these would lint the package instead of building it.
            .env_remove("RUSTC_WORKSPACE_WRAPPER")
            .env_remove("CLIPPY_ARGS"))?;
        Ok(self.folder.join(&self.target).join(profile))
    }

    /// Writes the preloaded library, or an empty file for a target that it does not support.
    ///
    /// It is linked here because rustc gives a `cdylib` a version script of its own, and GNU ld does
    /// not take a second.
    fn preload(&self, library: &Path) -> Result<()> {
        let is_supported = env::var("CARGO_CFG_TARGET_ENV")? == "gnu"
            && matches!(&*env::var("CARGO_CFG_TARGET_ARCH")?, "x86_64" | "aarch64");
        if !is_supported {
            return Ok(fs::write(library, [])?);
        }
        let built = self.cargo("sk-soft-preload", "preload", &["--crate-type", "staticlib"])?;
        run(Command::new(env::var_os("RUSTC_LINKER").unwrap_or_else(|| "cc".into()))
            .current_dir(&self.workspace)
            // Any one symbol brings in all, as the crate is one object. A second shared library, such
            // as libgcc_s, would slow every program's start.
            .args(["-shared", "-static-libgcc", "-s", "-Wl,--undefined=udev_new,--gc-sections,--as-needed"])
            .arg("-Wl,-soname,libudev.so.1,--version-script=preload/versions.map")
            .arg("-Wl,-Bsymbolic,-z,defs,-z,now,-z,relro,-z,noexecstack")
            .arg(built.join("libsk_soft_preload.a"))
            .args(["-ldl", "-lpthread", "-o"])
            .arg(library))
    }
}

fn run(command: &mut Command) -> Result<()> {
    let status = command.status().map_err(|cause| format!("cannot run {command:?}: {cause}"))?;
    if status.success() { Ok(()) } else { Err(format!("{command:?} failed: {status}").into()) }
}
