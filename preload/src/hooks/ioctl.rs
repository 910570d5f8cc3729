//! hidraw's ioctls (`linux/hidraw.h`), answered from the key's folder.

use std::ffi::{c_int, c_ulong};
use std::fs;

use rustix::io::{Errno, Result};

use super::interpose;
use crate::c;
use crate::connection::Connection;
use crate::key::Key;

const HIDRAW: u8 = b'H';
const DESCRIPTOR_SIZE: u8 = 0x01;
const DESCRIPTOR: u8 = 0x02;
const INFO: u8 = 0x03;
const NAME: u8 = 0x04;
const ADDRESS: u8 = 0x05;
const UNIQUE_ID: u8 = 0x08;
/// Those that get or set a feature, input or output report.
const REPORTS: [u8; 6] = [0x06, 0x07, 0x09, 0x0A, 0x0B, 0x0C];

interpose! {
    fn [ioctl](fd: c_int, request: c_ulong, argument: *mut u8) -> c_int = |next| {
        let [number, kind, low, high, ..] = request.to_le_bytes();
        let size = usize::from(u16::from_le_bytes([low, high]) & 0x3FFF);
        match (kind == HIDRAW).then(|| Connection::suspected(fd)).flatten() {
            Some(connection) => {
                connection.key().and_then(|key| answer(&key, number, argument, size)).unwrap_or_else(c::fail)
            }
            None => next(fd, request, argument),
        }
    };
}

/// Writes the answer to `out`, which the request says has room for `size` bytes.
fn answer(key: &Key, number: u8, out: *mut u8, size: usize) -> Result<c_int> {
    if out.is_null() {
        return Err(Errno::FAULT);
    }
    let write = |offset: usize, bytes: &[u8]| {
        let length = bytes.len().min(size.saturating_sub(offset));
        // SAFETY: the caller has promised `size` bytes at `out`, and this stays within them.
        unsafe { out.wrapping_add(offset).copy_from_nonoverlapping(bytes.as_ptr(), length) };
        length as c_int
    };
    let write_text = |name| Ok(write(0, format!("{}\0", property(key, name)?).as_bytes()));
    match number {
        DESCRIPTOR_SIZE => write(0, &(file(key, "report_descriptor")?.len() as u32).to_ne_bytes()),
        DESCRIPTOR if size >= size_of::<u32>() => {
            // SAFETY: the argument starts with the length that the caller wants, which may be all its room.
            let wanted = unsafe { out.cast::<u32>().read_unaligned() } as usize;
            let descriptor = file(key, "report_descriptor")?;
            write(size_of::<u32>(), descriptor.get(..wanted).unwrap_or(&descriptor))
        }
        INFO => write(0, &info(&property(key, "HID_ID")?).ok_or(Errno::IO)?),
        NAME => return write_text("HID_NAME"),
        ADDRESS => return write_text("HID_PHYS"),
        UNIQUE_ID => return write_text("HID_UNIQ"),
        _ if REPORTS.contains(&number) => return Err(Errno::IO),
        _ => return Err(Errno::NOTTY),
    };
    Ok(0)
}

/// A `hidraw_devinfo`, from an id such as `0003:00001209:00000001`.
fn info(id: &str) -> Option<Vec<u8>> {
    let mut numbers = id.split(':').map(|digits| u16::from_str_radix(digits, 16).ok());
    let (bus, vendor, product) = (numbers.next()??, numbers.next()??, numbers.next()??);
    Some([&u32::from(bus).to_ne_bytes()[..], &vendor.to_ne_bytes(), &product.to_ne_bytes()].concat())
}

fn property(key: &Key, name: &str) -> Result<String> {
    let uevent = file(key, "uevent")?;
    let uevent = String::from_utf8_lossy(&uevent);
    let value = uevent.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
    Ok(value.unwrap_or_default().to_owned())
}

fn file(key: &Key, name: &str) -> Result<Vec<u8>> {
    fs::read(key.parent().join(name)).map_err(|_| Errno::NODEV)
}
