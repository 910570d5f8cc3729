//! A key is three devices: its `hidraw` node, that node's `hid` parent, and a `usb` one above both.
//!
//! libfido2 before 1.8 lists no key without the last. Only its children lead to it, as a program that
//! scans USB would want to open it.

use std::ffi::{CStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt as _;
use std::path::Path;
use std::rc::Rc;
use std::{fs, iter, ptr};

use rustix::fs::Dev;
use rustix::io::Errno;

use super::list::List;
use super::{Handle, counted, give, lend, methods, real};
use crate::c::{self, Text};
use crate::key::{self, Key};
use crate::path;

pub const HIDRAW: &[u8] = b"hidraw";
const ATTRIBUTES: [&str; 7] =
    ["dev", "idProduct", "idVendor", "manufacturer", "product", "report_descriptor", "uevent"];

/// What a folder of a key's said when it was read.
pub struct Device {
    context: Handle,
    pub parent: Option<Rc<Device>>,
    number: Dev,
    /// What libudev has a function of its own for.
    names: List,
    pub properties: List,
    pub attributes: List,
    pub tags: List,
}

impl Device {
    /// The node of `key`. A monitor's has an `action`.
    pub fn node(context: Handle, key: &Key, action: Option<&str>) -> Rc<Self> {
        let usb = key.parent().parent().map(|folder| Rc::new(Self::read(context, folder, b"usb", None)));
        let hid = Rc::new(Self { parent: usb, ..Self::read(context, key.parent(), b"hid", None) });
        let node = Self::read(context, &key.folder, HIDRAW, action);
        Rc::new(Self { parent: Some(hid), number: key::device_number(key.number), ..node })
    }

    /// A device that shares nothing with this one, not even a parent.
    pub fn copy(&self) -> Rc<Self> {
        Rc::new(Self {
            parent: self.parent.as_ref().map(|parent| parent.copy()),
            names: self.names.clone(),
            properties: self.properties.clone(),
            attributes: self.attributes.clone(),
            tags: self.tags.clone(),
            ..*self
        })
    }

    /// The `hid` and `hidraw` devices of all the keys that are plugged in, parents first.
    pub fn all(context: Handle) -> impl Iterator<Item = Rc<Self>> {
        let nodes = Key::present().map(move |key| Self::node(context, &key, None));
        nodes.flat_map(|node| node.parent.clone().into_iter().chain([node]))
    }

    fn read(context: Handle, folder: &Path, subsystem: &[u8], action: Option<&str>) -> Self {
        let attributes = List::of_pairs(ATTRIBUTES.into_iter().filter_map(|name| {
            let mut value = fs::read(folder.join(name)).ok()?;
            value.pop_if(|&mut last| last == b'\n');
            Some((name, value))
        }));
        let uevent = String::from_utf8_lossy(attributes.get(b"uevent").unwrap_or_default());
        // The kernel names a node from /dev, and udev from the root.
        let uevent = uevent.replace("DEVNAME=", "DEVNAME=/dev/");
        let syspath = folder.as_os_str().as_bytes();
        let properties = List::of_pairs(
            (uevent.lines().filter_map(|line| line.split_once('=')))
                .chain(action.map(|action| ("ACTION", action)))
                .map(|(name, value)| (name, value.as_bytes()))
                .chain([("DEVPATH", syspath), ("SUBSYSTEM", subsystem)]),
        );
        let tags = properties.get(b"TAGS").unwrap_or_default().split(|&byte| byte == b':');
        let tags = List::of_names(tags.filter(|tag| !tag.is_empty()));
        let name = folder.file_name().unwrap_or_default().as_bytes();
        let digits = name.strip_prefix(HIDRAW).map(|digits| ("sysnum", digits));
        let names = List::of_pairs(iter::once(("sysname", name)).chain(digits));
        Self { context, parent: None, number: 0, names, properties, attributes, tags }
    }

    pub fn syspath(&self) -> &[u8] {
        self.properties.get(b"DEVPATH").unwrap_or_default()
    }

    pub fn subsystem(&self) -> &[u8] {
        self.properties.get(b"SUBSYSTEM").unwrap_or_default()
    }

    pub fn sysname(&self) -> &[u8] {
        self.names.get(b"sysname").unwrap_or_default()
    }

    /// Whether this is the node with that kind and number.
    fn is_node(&self, kind: u8, number: Dev) -> bool {
        self.subsystem() == HIDRAW && (kind, number) == (b'c', self.number)
    }

    /// Whether `id` names this device, as `c60:100` or `+hid:NAME` does.
    fn has_id(&self, id: &[u8]) -> bool {
        let by_number = self.attributes.get(b"dev").map(|number| [b"c", number].concat());
        by_number.is_some_and(|own| own == id)
            || [b"+", self.subsystem(), b":", self.sysname()].concat() == id
    }

    fn is_at(&self, syspath: &[u8]) -> bool {
        syspath == self.syspath() || syspath == [path::CLASS, b"/", self.sysname()].concat()
    }

    fn is_a(&self, subsystem: &[u8], kind: Option<&CStr>) -> bool {
        self.subsystem() == subsystem
            && kind.is_none_or(|kind| self.properties.get(b"DEVTYPE") == Some(kind.to_bytes()))
    }

    /// The nearest device above this one that `is_wanted`.
    fn lend_parent(&self, is_wanted: impl Fn(&Self) -> bool) -> Handle {
        let mut above = iter::successors(self.parent.as_ref(), |device| device.parent.as_ref());
        above
            .find(|parent| is_wanted(parent))
            .map_or_else(|| c::fail(Errno::NOENT), |parent| lend(Rc::as_ptr(parent)))
    }
}

/// A device of the real library's, unless it is a hidraw node.
pub fn unless_hidraw(device: Handle) -> Option<Handle> {
    if device.is_null() {
        return None;
    }
    // SAFETY: libudev returns a string or null.
    if unsafe { Text::from_ptr(udev_device_get_subsystem(device)) }.bytes() != HIDRAW {
        return Some(device);
    }
    udev_device_unref(device);
    c::set_errno(libc::ENODEV);
    None
}

/// What the real library has found, or else the device of ours that `is_wanted`.
fn either(context: Handle, found: Handle, is_wanted: impl Fn(&Device) -> bool) -> Handle {
    let ours = || c::keeping_errno(|| Device::all(context).find(|device| is_wanted(device)).map(give));
    unless_hidraw(found).or_else(ours).unwrap_or(ptr::null_mut())
}

#[unsafe(no_mangle)]
extern "C" fn udev_device_new_from_syspath(context: Handle, syspath: Text) -> Handle {
    let found = real!(udev_device_new_from_syspath(context: Handle, syspath: Text) -> Handle);
    either(context, found, |device| device.is_at(syspath.bytes()))
}

#[unsafe(no_mangle)]
extern "C" fn udev_device_new_from_devnum(context: Handle, kind: u8, number: Dev) -> Handle {
    let found = real!(udev_device_new_from_devnum(context: Handle, kind: u8, number: Dev) -> Handle);
    either(context, found, |device| device.is_node(kind, number))
}

#[unsafe(no_mangle)]
extern "C" fn udev_device_new_from_subsystem_sysname(context: Handle, class: Text, name: Text) -> Handle {
    let found =
        real!(udev_device_new_from_subsystem_sysname(context: Handle, class: Text, name: Text) -> Handle);
    either(context, found, |device| (device.subsystem(), device.sysname()) == (class.bytes(), name.bytes()))
}

#[unsafe(no_mangle)]
extern "C" fn udev_device_new_from_device_id(context: Handle, id: Text) -> Handle {
    let found = real!(udev_device_new_from_device_id(context: Handle, id: Text) -> Handle);
    either(context, found, |device| device.has_id(id.bytes()))
}

counted!(Device, udev_device_ref, udev_device_unref);

methods! {
    fn udev_device_get_udev(device: &Device) -> Handle = device.context;
    fn udev_device_get_parent(device: &Device) -> Handle = device.lend_parent(|_| true);
    fn udev_device_get_parent_with_subsystem_devtype(device: &Device, class: Text, kind: Text) -> Handle =
        device.lend_parent(|parent| parent.is_a(class.bytes(), kind.get()));

    fn udev_device_get_syspath(device: &Device) -> *const c_char = device.properties.text(b"DEVPATH");
    fn udev_device_get_devpath(device: &Device) -> *const c_char = device.properties.text(b"DEVPATH");
    fn udev_device_get_subsystem(device: &Device) -> *const c_char = device.properties.text(b"SUBSYSTEM");
    fn udev_device_get_devtype(device: &Device) -> *const c_char = device.properties.text(b"DEVTYPE");
    fn udev_device_get_devnode(device: &Device) -> *const c_char = device.properties.text(b"DEVNAME");
    fn udev_device_get_driver(device: &Device) -> *const c_char = device.properties.text(b"DRIVER");
    fn udev_device_get_action(device: &Device) -> *const c_char = device.properties.text(b"ACTION");
    fn udev_device_get_sysname(device: &Device) -> *const c_char = device.names.text(b"sysname");
    fn udev_device_get_sysnum(device: &Device) -> *const c_char = device.names.text(b"sysnum");
    fn udev_device_get_devnum(device: &Device) -> Dev = device.number;
    fn udev_device_get_seqnum(_device: &Device) -> u64 = 0;
    fn udev_device_get_usec_since_initialized(_device: &Device) -> u64 = 0;
    fn udev_device_get_is_initialized(_device: &Device) -> c_int = 1;
    fn udev_device_get_devlinks_list_entry(_device: &Device) -> Handle = c::fail(Errno::NODATA);

    fn udev_device_get_properties_list_entry(device: &Device) -> Handle = device.properties.first();
    fn udev_device_get_property_value(device: &Device, name: Text) -> *const c_char =
        device.properties.text(name.bytes());
    fn udev_device_get_sysattr_list_entry(device: &Device) -> Handle = device.attributes.first();
    fn udev_device_get_sysattr_value(device: &Device, name: Text) -> *const c_char =
        match (name.bytes().strip_prefix(b"device/"), &device.parent) {
            (Some(name), Some(parent)) => parent.attributes.text(name),
            _ => device.attributes.text(name.bytes()),
        };
    fn udev_device_set_sysattr_value(_device: &Device, _name: Text, _value: Text) -> c_int = -libc::EACCES;

    fn udev_device_get_tags_list_entry(device: &Device) -> Handle = device.tags.first();
    fn udev_device_get_current_tags_list_entry(device: &Device) -> Handle = device.tags.first();
    fn udev_device_has_tag(device: &Device, tag: Text) -> c_int = device.tags.get(tag.bytes()).is_some().into();
    fn udev_device_has_current_tag(device: &Device, tag: Text) -> c_int = udev_device_has_tag(lend(device), tag);
}
