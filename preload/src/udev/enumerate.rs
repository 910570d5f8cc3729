//! An enumeration: the real library's devices without its hidraw nodes, and those of ours that match.

use std::cell::RefCell;
use std::ffi::{CString, c_int};
use std::rc::Rc;

use super::device::{Device, udev_device_get_syspath};
use super::list::{self, List};
use super::{Handle, counted, give, methods, ours, real};
use crate::c::Text;
use crate::key;

struct Enumeration {
    context: Handle,
    /// Null on a machine that has no libudev.
    real: Handle,
    rules: RefCell<Vec<Rule>>,
    /// Our devices that were scanned or added.
    found: RefCell<Vec<Vec<u8>>>,
    /// What was last handed out, until the next scan.
    listed: RefCell<Option<List>>,
}

/// A condition on a device. A name or a value is a shell pattern.
struct Rule {
    kind: Kind,
    name: CString,
    value: Option<CString>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Subsystem,
    NotSubsystem,
    Attribute,
    NotAttribute,
    Property,
    Sysname,
    Tag,
    /// The name is a syspath, and not a pattern.
    Parent,
}

impl Rule {
    fn holds(&self, device: &Device) -> bool {
        let name = self.name.as_bytes();
        let is_value = |value| self.value.as_ref().is_none_or(|pattern| matches(pattern, value));
        match self.kind {
            Kind::Subsystem => matches(&self.name, device.subsystem()),
            Kind::NotSubsystem => !matches(&self.name, device.subsystem()),
            Kind::Attribute => device.attributes.get(name).is_some_and(is_value),
            Kind::NotAttribute => !device.attributes.get(name).is_some_and(is_value),
            Kind::Property => {
                device.properties.pairs().any(|(name, value)| matches(&self.name, name) && is_value(value))
            }
            Kind::Sysname => matches(&self.name, device.sysname()),
            Kind::Tag => device.tags.get(name).is_some(),
            Kind::Parent => device.syspath().starts_with(name),
        }
    }

    /// Whether it is enough that another rule of the same kind holds.
    fn is_alternative(&self) -> bool {
        matches!(self.kind, Kind::Subsystem | Kind::Property | Kind::Sysname | Kind::Parent)
    }
}

fn matches(pattern: &CString, text: &[u8]) -> bool {
    // SAFETY: both are strings.
    CString::new(text).is_ok_and(|text| unsafe { libc::fnmatch(pattern.as_ptr(), text.as_ptr(), 0) } == 0)
}

impl Enumeration {
    /// Runs one of the real library's functions, if there is one, on its enumeration.
    fn pass_on(&self, function: impl FnOnce(Handle) -> c_int) -> c_int {
        if self.real.is_null() { 0 } else { function(self.real) }
    }

    fn add(&self, kind: Kind, name: Text, value: Option<Text>, real: impl FnOnce(Handle) -> c_int) -> c_int {
        let value = value.and_then(Text::get).map(CString::from);
        self.rules.borrow_mut().extend(name.get().map(|name| Rule { kind, name: name.into(), value }));
        self.pass_on(real)
    }

    fn add_parent(&self, parent: Handle) -> c_int {
        if parent.is_null() {
            return 0;
        }
        // SAFETY: the caller has promised a live device, whose syspath is a string.
        let (syspath, is_ours) =
            unsafe { (Text::from_ptr(udev_device_get_syspath(parent)), ours::<Device>(parent).is_some()) };
        self.add(Kind::Parent, syspath, None, |real| {
            if is_ours {
                // No real device is below one of ours, and none has an empty name.
                udev_enumerate_add_match_sysname(real, c"".into())
            } else {
                udev_enumerate_add_match_parent(real, parent)
            }
        })
    }

    fn add_syspath(&self, syspath: Text) -> c_int {
        self.listed.take();
        if !Device::all(self.context).any(|device| device.syspath() == syspath.bytes()) {
            return self.pass_on(|real| udev_enumerate_add_syspath(real, syspath));
        }
        self.found.borrow_mut().push(syspath.bytes().to_vec());
        0
    }

    fn scan(&self) -> c_int {
        self.listed.take();
        let rules = self.rules.borrow();
        let is_met = |rule: &Rule, device: &Device| {
            rule.holds(device)
                || rule.is_alternative()
                    && rules.iter().any(|other| other.kind == rule.kind && other.holds(device))
        };
        let chosen = Device::all(self.context).filter(|device| rules.iter().all(|rule| is_met(rule, device)));
        self.found.replace(chosen.map(|device| device.syspath().to_vec()).collect());
        let result = self.pass_on(|real| udev_enumerate_scan_devices(real));
        // A container may have no /sys for the real library to read.
        if self.found.borrow().is_empty() { result } else { 0 }
    }

    fn list(&self) -> List {
        let first = if self.real.is_null() { self.real } else { udev_enumerate_get_list_entry(self.real) };
        let is_node = |syspath: &[u8]| syspath.rsplit(|&byte| byte == b'/').next().and_then(key::node_number);
        let real = list::walk(first).map(list::name_of).filter(|syspath| is_node(syspath).is_none());
        List::of_names(real.chain(self.found.borrow().iter().map(Vec::as_slice)))
    }
}

impl Drop for Enumeration {
    fn drop(&mut self) {
        udev_enumerate_unref(self.real);
    }
}

#[unsafe(no_mangle)]
extern "C" fn udev_enumerate_new(context: Handle) -> Handle {
    let real = real!(udev_enumerate_new(context: Handle) -> Handle);
    let (rules, found, listed) = Default::default();
    give(Rc::new(Enumeration { context, real, rules, found, listed }))
}

counted!(Enumeration, udev_enumerate_ref, udev_enumerate_unref);

methods! {
    fn udev_enumerate_get_udev(all: &Enumeration) -> Handle = all.context;

    fn udev_enumerate_add_match_subsystem(all: &Enumeration, name: Text) -> c_int =
        all.add(Kind::Subsystem, name, None, |real| udev_enumerate_add_match_subsystem(real, name));
    fn udev_enumerate_add_nomatch_subsystem(all: &Enumeration, name: Text) -> c_int =
        all.add(Kind::NotSubsystem, name, None, |real| udev_enumerate_add_nomatch_subsystem(real, name));
    fn udev_enumerate_add_match_sysattr(all: &Enumeration, name: Text, value: Text) -> c_int =
        all.add(Kind::Attribute, name, Some(value), |real| udev_enumerate_add_match_sysattr(real, name, value));
    fn udev_enumerate_add_nomatch_sysattr(all: &Enumeration, name: Text, value: Text) -> c_int =
        all.add(Kind::NotAttribute, name, Some(value), |real| udev_enumerate_add_nomatch_sysattr(real, name, value));
    fn udev_enumerate_add_match_property(all: &Enumeration, name: Text, value: Text) -> c_int =
        all.add(Kind::Property, name, Some(value), |real| udev_enumerate_add_match_property(real, name, value));
    fn udev_enumerate_add_match_sysname(all: &Enumeration, name: Text) -> c_int =
        all.add(Kind::Sysname, name, None, |real| udev_enumerate_add_match_sysname(real, name));
    fn udev_enumerate_add_match_tag(all: &Enumeration, tag: Text) -> c_int =
        all.add(Kind::Tag, tag, None, |real| udev_enumerate_add_match_tag(real, tag));
    fn udev_enumerate_add_match_parent(all: &Enumeration, parent: Handle) -> c_int = all.add_parent(parent);
    fn udev_enumerate_add_match_is_initialized(all: &Enumeration) -> c_int =
        all.pass_on(|real| udev_enumerate_add_match_is_initialized(real));
    fn udev_enumerate_add_syspath(all: &Enumeration, syspath: Text) -> c_int = all.add_syspath(syspath);

    fn udev_enumerate_scan_devices(all: &Enumeration) -> c_int = all.scan();
    fn udev_enumerate_scan_subsystems(all: &Enumeration) -> c_int = {
        all.listed.take();
        all.pass_on(|real| udev_enumerate_scan_subsystems(real))
    };
    fn udev_enumerate_get_list_entry(all: &Enumeration) -> Handle =
        all.listed.borrow_mut().get_or_insert_with(|| all.list()).first();
}
