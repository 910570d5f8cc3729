//! A monitor: the real library's events without its hidraw nodes, and the comings and goings of our keys.

use std::cell::{OnceCell, RefCell};
use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd as _, BorrowedFd, OwnedFd};
use std::rc::Rc;

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::{Errno, Result};

use super::device::{self, Device, HIDRAW};
use super::{Handle, counted, give, methods, real};
use crate::c::{self, Text};
use crate::key::{self, Key};

/// Room for one event with a short name, however the buffer is aligned, and not for two. What stays
/// in the queue keeps the descriptor readable.
const ONE_EVENT: usize = 40;

struct Monitor {
    context: Handle,
    /// Null on a machine that has no libudev, or no netlink.
    real: Handle,
    filter: RefCell<Filter>,
    /// Made when the client starts to listen, unless the real monitor alone will do.
    watch: OnceCell<Option<Watch>>,
}

/// An event passes a list that is empty, or that has an entry which it matches.
#[derive(Default)]
struct Filter {
    /// Whether each subsystem that was asked for is that of our nodes.
    subsystems: Vec<bool>,
    tags: Vec<Vec<u8>>,
}

impl Filter {
    fn takes_hidraw(&self) -> bool {
        self.subsystems.is_empty() || self.subsystems.contains(&true)
    }

    fn takes(&self, device: &Device) -> bool {
        let has_tag = self.tags.is_empty() || self.tags.iter().any(|tag| device.tags.get(tag).is_some());
        self.takes_hidraw() && has_tag
    }
}

/// Watches each key's socket.
struct Watch {
    inotify: OwnedFd,
    /// Readable when that is, or the real monitor.
    both: OwnedFd,
    keys: Vec<Watched>,
}

/// A key's events are made beforehand, since its folder goes when its device stops. A client gets copies,
/// as it may release one on another thread.
struct Watched {
    watch: i32,
    added: Rc<Device>,
    removed: Rc<Device>,
}

impl Watch {
    fn new(context: Handle, real_fd: c_int) -> Result<Self> {
        let inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)?;
        let both = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        epoll::add(&both, &inotify, EventData::new_u64(0), EventFlags::IN)?;
        if real_fd >= 0 {
            // SAFETY: the real monitor keeps its descriptor open for as long as ours lives.
            let real_fd = unsafe { BorrowedFd::borrow_raw(real_fd) };
            epoll::add(&both, real_fd, EventData::new_u64(0), EventFlags::IN)?;
        }
        let watched = |key: Key| {
            let watch = inotify::add_watch(&inotify, &key.folder, WatchFlags::MOVED_TO | WatchFlags::DELETE);
            let event = |action| Device::node(context, &key, Some(action));
            Some(Watched { watch: watch.ok()?, added: event("add"), removed: event("remove") })
        };
        let keys = Key::all().filter_map(watched).collect();
        Ok(Self { inotify, both, keys })
    }

    fn next_event(&self) -> Option<Rc<Device>> {
        let mut buffer = [MaybeUninit::uninit(); ONE_EVENT];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        loop {
            let event = events.next().ok()?;
            if event.file_name().is_some_and(|name| name.to_bytes() == key::SOCKET.as_bytes())
                && let Some(key) = self.keys.iter().find(|key| key.watch == event.wd())
            {
                if event.events().contains(ReadFlags::DELETE) {
                    return Some(key.removed.copy());
                } else if !key::are_unplugged() {
                    return Some(key.added.copy());
                }
            }
        }
    }
}

impl Monitor {
    /// Runs one of the real library's functions, if there is one, on its monitor.
    fn pass_on(&self, function: impl FnOnce(Handle) -> c_int) -> c_int {
        if self.real.is_null() { 0 } else { function(self.real) }
    }

    fn watch(&self) -> Option<&Watch> {
        let start = || {
            let is_needed = self.real.is_null() || self.filter.borrow().takes_hidraw();
            is_needed.then(|| Watch::new(self.context, udev_monitor_get_fd(self.real)).ok())?
        };
        self.watch.get_or_init(start).as_ref()
    }

    fn receive(&self) -> Handle {
        if let Some(watch) = self.watch()
            && let Some(device) =
                std::iter::from_fn(|| watch.next_event()).find(|it| self.filter.borrow().takes(it))
        {
            return give(device);
        }
        if self.real.is_null() {
            return c::fail(Errno::AGAIN);
        }
        match udev_monitor_receive_device(self.real) {
            none if none.is_null() => none,
            device => device::unless_hidraw(device).unwrap_or_else(|| c::fail(Errno::AGAIN)),
        }
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        udev_monitor_unref(self.real);
    }
}

#[unsafe(no_mangle)]
extern "C" fn udev_monitor_new_from_netlink(context: Handle, source: Text) -> Handle {
    if source.get().is_some_and(|source| source != c"udev" && source != c"kernel") {
        return c::fail(Errno::INVAL);
    }
    let real = real!(udev_monitor_new_from_netlink(context: Handle, source: Text) -> Handle);
    give(Rc::new(Monitor { context, real, filter: RefCell::default(), watch: OnceCell::new() }))
}

counted!(Monitor, udev_monitor_ref, udev_monitor_unref);

methods! {
    fn udev_monitor_get_udev(monitor: &Monitor) -> Handle = monitor.context;
    fn udev_monitor_set_receive_buffer_size(monitor: &Monitor, size: c_int) -> c_int =
        monitor.pass_on(|real| udev_monitor_set_receive_buffer_size(real, size));

    fn udev_monitor_filter_add_match_subsystem_devtype(monitor: &Monitor, class: Text, kind: Text) -> c_int = {
        monitor.filter.borrow_mut().subsystems.push(class.bytes() == HIDRAW && kind.get().is_none());
        monitor.pass_on(|real| udev_monitor_filter_add_match_subsystem_devtype(real, class, kind))
    };
    fn udev_monitor_filter_add_match_tag(monitor: &Monitor, tag: Text) -> c_int = {
        monitor.filter.borrow_mut().tags.push(tag.bytes().to_vec());
        monitor.pass_on(|real| udev_monitor_filter_add_match_tag(real, tag))
    };
    fn udev_monitor_filter_remove(monitor: &Monitor) -> c_int = {
        monitor.filter.take();
        monitor.pass_on(|real| udev_monitor_filter_remove(real))
    };
    fn udev_monitor_filter_update(monitor: &Monitor) -> c_int =
        monitor.pass_on(|real| udev_monitor_filter_update(real));

    fn udev_monitor_enable_receiving(monitor: &Monitor) -> c_int = {
        let result = monitor.pass_on(|real| udev_monitor_enable_receiving(real));
        if monitor.watch().is_some() { 0 } else { result }
    };
    fn udev_monitor_get_fd(monitor: &Monitor) -> c_int =
        monitor.watch().map_or_else(|| udev_monitor_get_fd(monitor.real), |watch| watch.both.as_raw_fd());
    fn udev_monitor_receive_device(monitor: &Monitor) -> Handle = monitor.receive();
}
