//! The fuzz targets whose parsers are private to this crate. `fuzz/` runs them.

pub mod extension;
pub mod hba;
pub mod startup;

use std::pin::pin;
use std::task::{Context, Poll, Waker};

/// Runs a future that reads only from memory, and so never waits.
fn at_once<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("it waits for more than the input holds"),
    }
}
