//! Finds the crashes that an exit status does not show: what sanitizers, Valgrind, libc and wrappers say.

use std::ffi::OsString;
use std::io::Read as _;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs, io};

use regex_lite::Regex;

const SANITIZERS: [&str; 5] =
    ["ASAN_OPTIONS", "UBSAN_OPTIONS", "LSAN_OPTIONS", "MSAN_OPTIONS", "TSAN_OPTIONS"];
const VALGRIND: &str = "VALGRIND_OPTS";
/// Valgrind is told to print this before each error.
const MARKER: &str = "sk-soft-valgrind-error";
const MAX_LOG_LEN: u64 = 16 * 1024;

/// The first group that matches is the complaint.
static COMPLAINT: LazyLock<Regex> = LazyLock::new(|| {
    const SIGNALS: &str = "Segmentation fault|Bus error|Illegal instruction|Floating point exception|\
                           Trace/breakpoint trap|Bad system call";
    let patterns = [
        r"(?:ERROR|WARNING): (\w+Sanitizer: .*)".to_owned(),
        r"^\S+:\d+:\d+: (runtime error: .*)".to_owned(),
        format!(r"{MARKER}\n==\d+== (?:Thread \d+.*\n==\d+== )?(.*)"),
        r"^==\d+== (Invalid (?:read|write|free).*|.*uninitialised.*|ERROR SUMMARY: [1-9].*)".to_owned(),
        r"^==\d+== (Process terminating with default action of signal \d+ \(SIG(?:SEGV|BUS|ILL|FPE|ABRT)\))"
            .to_owned(),
        // glibc, before it aborts.
        r"^(\*\*\* .* \*\*\*: terminated|(?:free|malloc|realloc|munmap_chunk)\(\): .*)$".to_owned(),
        r"^(double free or corruption.*|corrupted size vs\. prev_size.*)$".to_owned(),
        r"^\S+: \S+:\d+: .*: (Assertion `.*' failed\.)$".to_owned(),
        // dash, and then bash. A bare "Aborted" is also what programs say when they give up.
        format!(r"^((?:{SIGNALS})(?: \(core dumped\))?|Aborted \(core dumped\))$"),
        format!(r": line \d+: +\d+ ({SIGNALS}|Aborted)"),
        // make, and then Python's subprocess module.
        format!(r"^\S+: \*\*\* \[.*\] ({SIGNALS}|Aborted)"),
        r"(died with <Signals\.SIG(?:SEGV|BUS|ILL|FPE|ABRT|TRAP|SYS): \d+>)".to_owned(),
        // OpenSSH, whose provider runs in ssh-sk-helper.
        r"(helper exited abnormally)".to_owned(),
    ];
    Regex::new(&format!("(?m){}", patterns.join("|"))).expect("the patterns are fixed")
});

/// A folder into which the tools write their reports, so that no script can throw those away.
pub struct Logs(PathBuf);

impl Logs {
    pub fn new(folder: PathBuf) -> io::Result<Self> {
        fs::create_dir(&folder)?;
        Ok(Self(folder))
    }

    /// The user's own options, and then these.
    pub fn variables(&self) -> Vec<(&'static str, OsString)> {
        // Neither kind of tool can quote every path. Without one, they write to stderr.
        let is_plain = |path: &&str| !path.contains(|c: char| c.is_whitespace() || ":,%'\"".contains(c));
        let folder = self.0.to_str().filter(is_plain);
        let log =
            |option: &str, name: &str| folder.map(|it| format!("{option}={it}/{name}")).unwrap_or_default();
        // AddressSanitizer would refuse to come after the device's library in LD_PRELOAD.
        let sanitizer = format!(":verify_asan_link_order=0:{}", log("log_path", "sanitizer"));
        let valgrind = format!(" --error-markers={MARKER}, {}", log("--log-file", "valgrind.%p"));
        let added = |name: &'static str, ours: &str| {
            let mut options = env::var_os(name).unwrap_or_default();
            options.push(ours);
            (name, options)
        };
        SANITIZERS.iter().map(|name| added(name, &sanitizer)).chain([added(VALGRIND, &valgrind)]).collect()
    }

    /// The start of each report since the last call.
    pub fn take(&self) -> io::Result<Vec<String>> {
        let mut reports = Vec::new();
        for entry in fs::read_dir(&self.0)? {
            let (path, mut bytes) = (entry?.path(), Vec::new());
            fs::File::open(&path)?.take(MAX_LOG_LEN).read_to_end(&mut bytes)?;
            fs::remove_file(&path)?;
            reports.push(String::from_utf8_lossy(&bytes).into_owned());
        }
        Ok(reports)
    }
}

/// The first complaint in `text`. A program that `was_stopped` had no chance to free its memory.
pub fn first(text: &str, was_stopped: bool) -> Option<&str> {
    let groups = COMPLAINT.captures_iter(text).filter_map(|found| found.iter().skip(1).flatten().next());
    let is_about_leaks =
        |it: &str| ["in loss record", "LeakSanitizer", "ERROR SUMMARY"].iter().any(|word| it.contains(word));
    groups.map(|group| group.as_str().trim_end()).find(|it| !(was_stopped && is_about_leaks(it)))
}

#[cfg(test)]
mod tests {
    use super::first;

    #[test]
    fn a_complaint_is_found_among_other_lines() {
        for (line, complaint) in [
            ("==7==ERROR: AddressSanitizer: heap-use-after-free", "AddressSanitizer: heap-use-after-free"),
            ("a.c:3:9: runtime error: shift exponent 40", "runtime error: shift exponent 40"),
            ("==7== sk-soft-valgrind-error\n==7== Mismatched free()", "Mismatched free()"),
            ("==7== Invalid read of size 1", "Invalid read of size 1"),
            ("*** stack smashing detected ***: terminated", "*** stack smashing detected ***: terminated"),
            ("free(): invalid pointer", "free(): invalid pointer"),
            ("a: a.c:4: main: Assertion `n < 3' failed.", "Assertion `n < 3' failed."),
            ("Segmentation fault (core dumped)", "Segmentation fault (core dumped)"),
            ("./run: line 2:  4711 Aborted                 ./host", "Aborted"),
            ("Bad system call", "Bad system call"),
            ("make: *** [Makefile:2: test] Aborted", "Aborted"),
            ("Command './a' died with <Signals.SIGABRT: 6>.", "died with <Signals.SIGABRT: 6>"),
            ("reap_helper: helper exited abnormally\r", "helper exited abnormally"),
        ] {
            assert_eq!(first(&format!("before\n{line}\nafter\n"), false), Some(complaint));
        }
    }

    #[test]
    fn a_clean_failure_is_no_complaint() {
        let output = "Aborted\nAborted!\nno Segmentation fault here\nerror: runtime error: no key\n\
                      Command './a' died with <Signals.SIGTERM: 15>.\nmake: *** [Makefile:2: test] Error 1\n\
                      ==7== ERROR SUMMARY: 0 errors from 0 contexts\n\
                      ==7== Process terminating with default action of signal 15 (SIGTERM)\n";
        assert_eq!(first(output, false), None);
        let leak =
            "==7== sk-soft-valgrind-error\n==7== 8 bytes in 1 blocks are possibly lost in loss record 1";
        assert!(first(leak, false).is_some());
        assert_eq!(first(leak, true), None);
    }
}
