//! libudev's lists of names with values.

use std::cell::Cell;
use std::ffi::c_char;
use std::{iter, ptr};

use super::{Handle, lend, methods};
use crate::c::Text;

/// A list that C can walk. Its entries stay where they are.
#[derive(Default)]
pub struct List(Vec<Entry>);

/// The name and the value each end in a zero. A value may hold others, as a binary attribute does.
struct Entry {
    name: Vec<u8>,
    value: Option<Vec<u8>>,
    next: Cell<Handle>,
}

impl List {
    pub fn of_pairs<N: AsRef<[u8]>, V: AsRef<[u8]>>(pairs: impl IntoIterator<Item = (N, V)>) -> Self {
        Self::link(pairs.into_iter().map(|(name, value)| Entry::new(name.as_ref(), Some(value.as_ref()))))
    }

    pub fn of_names(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::link(names.into_iter().map(|name| Entry::new(name.as_ref(), None)))
    }

    fn link(entries: impl Iterator<Item = Entry>) -> Self {
        let entries: Vec<_> = entries.collect();
        iter::zip(&entries, entries.iter().skip(1)).for_each(|(entry, next)| entry.next.set(lend(next)));
        Self(entries)
    }

    pub fn first(&self) -> Handle {
        self.0.first().map_or(ptr::null_mut(), |entry| lend(entry))
    }

    /// Each name and value, without their zeros.
    pub fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|entry| (bare(&entry.name), bare(entry.value.as_deref().unwrap_or_default())))
    }

    pub fn get(&self, wanted: &[u8]) -> Option<&[u8]> {
        self.pairs().find(|&(name, _)| name == wanted).map(|(_, value)| value)
    }

    /// The value as a C string, or null.
    pub fn text(&self, name: &[u8]) -> *const c_char {
        self.0.iter().find(|entry| bare(&entry.name) == name).map_or(ptr::null(), Entry::value)
    }
}

impl Clone for List {
    fn clone(&self) -> Self {
        Self::link(self.0.iter().map(|entry| Entry::new(bare(&entry.name), entry.value.as_deref().map(bare))))
    }
}

impl Entry {
    fn new(name: &[u8], value: Option<&[u8]>) -> Self {
        let ended = |text: &[u8]| [text, &[0]].concat();
        Self { name: ended(name), value: value.map(ended), next: Cell::new(ptr::null_mut()) }
    }

    fn value(&self) -> *const c_char {
        self.value.as_ref().map_or(ptr::null(), |value| value.as_ptr().cast())
    }
}

fn bare(text: &[u8]) -> &[u8] {
    text.strip_suffix(&[0]).unwrap_or(text)
}

/// The entries of a list, ours or the real library's, from `first` on.
pub fn walk(first: Handle) -> impl Iterator<Item = Handle> {
    let present = |entry: Handle| (!entry.is_null()).then_some(entry);
    iter::successors(present(first), move |&entry| present(udev_list_entry_get_next(entry)))
}

/// The name of an entry, for as long as its list lasts.
pub fn name_of<'a>(entry: Handle) -> &'a [u8] {
    // SAFETY: libudev returns a string or null.
    unsafe { Text::from_ptr(udev_list_entry_get_name(entry)) }.bytes()
}

methods! {
    fn udev_list_entry_get_next(entry: &Entry) -> Handle = entry.next.get();
    fn udev_list_entry_get_name(entry: &Entry) -> *const c_char = entry.name.as_ptr().cast();
    fn udev_list_entry_get_value(entry: &Entry) -> *const c_char = entry.value();
    fn udev_list_entry_get_by_name(first: &Entry, name: Text) -> Handle =
        walk(lend(first)).find(|&entry| name_of(entry) == name.bytes()).unwrap_or(ptr::null_mut());
}
