//! Keeps a message to a broken stderr from killing the host, without touching its handlers.

use std::{mem, ptr};

/// While this lives, SIGPIPE is blocked in this thread. One that was raised meanwhile is dropped.
pub struct Blocked(libc::sigset_t);

impl Blocked {
    /// `None` if the host blocks the signal itself, and so must get any that is pending.
    pub fn in_this_thread() -> Option<Self> {
        // SAFETY: a signal set is plain data, and each call gets pointers to live ones.
        unsafe {
            let (mut set, mut before) = (mem::zeroed(), mem::zeroed());
            libc::sigemptyset(&mut set);
            libc::sigaddset(&mut set, libc::SIGPIPE);
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, &mut before);
            (libc::sigismember(&before, libc::SIGPIPE) == 0).then(|| Self(set))
        }
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        // SAFETY: the set is initialised, a zeroed time means "do not wait", and the outputs may be null.
        unsafe {
            libc::sigtimedwait(&self.0, ptr::null_mut(), &mem::zeroed());
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &self.0, ptr::null_mut());
        }
    }
}
