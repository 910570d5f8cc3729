//! A real hidraw node, made through Linux's `/dev/uhid`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use rustix::fs::OFlags;
use rustix::io::Errno;
use sk_soft_token::Model;
use uhid_virt::{Bus, CreateParams, InputEvent, OutputEvent, UHID_EVENT_SIZE};

use super::{Event, Port, REPORT_DESCRIPTOR};
use crate::error::Error;
use crate::hid::{Client, Reply};

const CONTROL_NODE: &str = "/dev/uhid";
/// The kernel merges all clients into one stream, and gives every reply to each of them.
const EVERYONE: Client = Client(0);
/// How long the kernel and udev get to make the node, and how often to look for it meanwhile.
const NODE_TIMEOUT: Duration = Duration::from_secs(10);
const NODE_INTERVAL: Duration = Duration::from_millis(5);
/// A hidraw reader drops what it has no room for, at 63 reports. Beyond this many, a reply is paced.
const BURST: usize = 48;
const PACE: Duration = Duration::from_millis(2);

/// The device as the kernel knows it. Closing `control` destroys it.
pub struct Uhid {
    control: File,
    node: PathBuf,
}

impl Uhid {
    /// Creates the device, and waits until its node can be opened.
    pub fn open(model: &Model) -> Result<Self, Error> {
        let mut options = File::options();
        options.read(true).write(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed());
        let mut control = options.open(CONTROL_NODE).map_err(explain)?;
        // The udev rule matches the prefix; the rest tells this device from all others.
        let address = format!("sk-soft/{:016x}", rand::random::<u64>());
        write_event(&mut control, InputEvent::Create(parameters(model, &address)))
            .map_err(Error::io("create a device through /dev/uhid"))?;
        Ok(Self { control, node: await_node(&address)? })
    }

    /// The kernel's next event, or none if it has no more or the event is unknown.
    fn read_event(&mut self) -> io::Result<Option<OutputEvent>> {
        let mut event = [0; UHID_EVENT_SIZE];
        match self.control.read(&mut event) {
            Ok(_) => Ok(OutputEvent::try_from(event).ok()),
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

impl Port for Uhid {
    fn path(&self) -> &Path {
        &self.node
    }

    fn poll_fds(&self) -> Vec<PollFd<'_>> {
        vec![PollFd::new(&self.control, PollFlags::IN)]
    }

    fn receive(&mut self, _ready: &[PollFlags]) -> io::Result<Vec<Event>> {
        // Feature reports must be refused in words: silence blocks the caller for 5 s.
        let err = Errno::IO.raw_os_error() as u16;
        let mut events = Vec::new();
        while let Some(event) = self.read_event()? {
            match event {
                // The packet comes last, after a report id that some clients leave out.
                OutputEvent::Output { data } => {
                    events.extend(data.last_chunk().map(|packet| Event::Packet(EVERYONE, *packet)));
                }
                OutputEvent::Close => events.push(Event::HangUp(EVERYONE)),
                OutputEvent::GetReport { id, .. } => {
                    write_event(&mut self.control, InputEvent::GetReportReply { id, err, data: Vec::new() })?;
                }
                OutputEvent::SetReport { id, .. } => {
                    write_event(&mut self.control, InputEvent::SetReportReply { id, err })?;
                }
                OutputEvent::Start { .. } | OutputEvent::Stop | OutputEvent::Open => {}
            }
        }
        Ok(events)
    }

    fn send(&mut self, reply: &Reply) -> io::Result<()> {
        for (index, data) in reply.packets.iter().enumerate() {
            if index >= BURST {
                thread::sleep(PACE);
            }
            write_event(&mut self.control, InputEvent::Input { data })?;
        }
        Ok(())
    }
}

fn write_event(control: &mut File, event: InputEvent) -> io::Result<()> {
    control.write_all(&<[u8; UHID_EVENT_SIZE]>::from(event))
}

fn explain(error: io::Error) -> Error {
    match Errno::from_io_error(&error) {
        Some(Errno::NOENT | Errno::NODEV | Errno::NXIO) => Error::UhidMissing,
        Some(Errno::ACCESS | Errno::PERM) => Error::UhidDenied,
        _ => Error::io("open /dev/uhid")(error),
    }
}

fn parameters(model: &Model, address: &str) -> CreateParams {
    let [major, minor, patch] = model.firmware.map(u32::from);
    CreateParams {
        name: model.name.to_owned(),
        phys: address.to_owned(),
        uniq: String::new(),
        // libfido2, and so OpenSSH, lists devices on no other bus.
        bus: Bus::USB,
        vendor: model.vendor_id.into(),
        product: model.product_id.into(),
        version: major << 8 | minor << 4 | patch,
        country: 0,
        rd_data: REPORT_DESCRIPTOR.to_vec(),
    }
}

/// Waits for the node of the device at `address`. Sysfs announces nothing, so this has to look.
fn await_node(address: &str) -> Result<PathBuf, Error> {
    let deadline = Instant::now() + NODE_TIMEOUT;
    loop {
        match find_node(address) {
            Some(node) if is_usable(&node) => return Ok(node),
            Some(node) if Instant::now() >= deadline => return Err(Error::NodeUnusable(node)),
            None if Instant::now() >= deadline => return Err(Error::NodeMissing),
            _ => thread::sleep(NODE_INTERVAL),
        }
    }
}

fn find_node(address: &str) -> Option<PathBuf> {
    let wanted = format!("HID_PHYS={address}");
    let entry = fs::read_dir("/sys/class/hidraw").ok()?.flatten().find(|entry| {
        let properties = fs::read_to_string(entry.path().join("device/uevent")).unwrap_or_default();
        properties.lines().any(|line| line == wanted)
    })?;
    Some(Path::new("/dev").join(entry.file_name()))
}

/// Whether clients can open `node` yet: it exists a moment before its driver accepts them.
fn is_usable(node: &Path) -> bool {
    File::options().read(true).write(true).open(node).is_ok()
}
