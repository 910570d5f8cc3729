//! The programs that a preloaded library cannot reach, and the way round each.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read as _;
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::fs::{FileExt as _, MetadataExt as _};
use std::path::{Path, PathBuf};

use elf::ElfStream;
use elf::endian::AnyEndian;
use elf::file::Class;
use rustix::fs::Access;

const COPY: &str = "run a plain copy of it, as `cp` makes one";
const TRANSPORT: &str = "use `--transport uhid`, or `--transport pty` if it takes the node's path";
/// As many as the kernel follows.
const MAX_INTERPRETERS: usize = 4;

/// Why a program will not see a key on the preload transport.
pub struct Obstacle {
    pub problem: String,
    pub fix: &'static str,
}

/// What keeps the library from `command`, or from the interpreter of that script.
pub fn obstacle(command: &OsStr) -> Option<Obstacle> {
    let programs = std::iter::successors(locate(command), |script| interpreter(script));
    let program = programs.take(1 + MAX_INTERPRETERS).last()?;
    let privileged = privilege(&program).map(|kind| (kind, COPY));
    let (kind, fix) = linkage(&program).map(|kind| (kind, TRANSPORT)).or(privileged)?;
    let problem = format!("{} {kind}, so the preloaded library cannot show it the key", program.display());
    Some(Obstacle { problem, fix })
}

pub fn locate(command: &OsStr) -> Option<PathBuf> {
    if command.as_bytes().contains(&b'/') {
        return Some(command.into());
    }
    let runs = |path: &PathBuf| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(command)).find(runs)
}

/// Opening anything else could block.
fn open_file(path: &Path) -> Option<File> {
    path.is_file().then(|| File::open(path).ok())?
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    open_file(script)?.take(256).read_to_end(&mut start).ok()?;
    let word = start.strip_prefix(b"#!")?.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
    Some(OsStr::from_bytes(word).into())
}

/// The loader ignores `LD_PRELOAD` in a program that gains a privilege.
fn privilege(program: &Path) -> Option<&'static str> {
    let status = program.metadata().ok()?;
    let (user, group) = (rustix::process::getuid(), rustix::process::getgid());
    if status.mode() & libc::S_ISUID != 0 && status.uid() != user.as_raw() {
        Some("is setuid")
    } else if status.mode() & libc::S_ISGID != 0 && status.gid() != group.as_raw() {
        Some("is setgid")
    } else {
        let has_capabilities = rustix::fs::getxattr(program, "security.capability", &mut [0; 64]).is_ok();
        (has_capabilities && !user.is_root()).then_some("has file capabilities")
    }
}

fn linkage(program: &Path) -> Option<&'static str> {
    let file = open_file(program)?;
    let headers = ElfStream::<AnyEndian, _>::open_stream(&file).ok()?;
    let Some(loader) = headers.segments().iter().find(|segment| segment.p_type == elf::abi::PT_INTERP) else {
        return Some("is linked statically");
    };
    let mut name = vec![0; loader.p_filesz.min(4096) as usize];
    file.read_exact_at(&mut name, loader.p_offset).ok()?;
    if headers.ehdr.class == Class::ELF32 {
        Some("is a 32-bit program")
    } else {
        String::from_utf8_lossy(&name).contains("ld-musl").then_some("is linked against musl")
    }
}
