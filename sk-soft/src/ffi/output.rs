//! Builds responses from `malloc`ed pieces, which the caller frees one by one.

use std::ffi::c_void;
use std::ptr;

use sk_api::abi::{self, Buffer};
use sk_soft_token::provider::Member;

use crate::failure::Failure;
use crate::response::{Item, Response};

pub fn enroll_response(response: &Response) -> Result<*mut abi::EnrollResponse, Failure> {
    let Some(item) = response.items.first().filter(|_| !response.is_null) else { return Ok(ptr::null_mut()) };
    Pieces::build(|pieces| {
        let key = pieces.key(item)?;
        pieces.copy(&[key])
    })
}

pub fn sign_response(response: &Response) -> Result<*mut abi::SignResponse, Failure> {
    let Some(item) = response.items.first().filter(|_| !response.is_null) else { return Ok(ptr::null_mut()) };
    Pieces::build(|pieces| {
        let (sig_r, sig_s) = (pieces.buffer(item, Member::SigR)?, pieces.buffer(item, Member::SigS)?);
        pieces.copy(&[abi::SignResponse { flags: item.flags, counter: item.counter, sig_r, sig_s }])
    })
}

pub fn resident_keys(response: &Response) -> Result<(*mut *mut abi::ResidentKey, usize), Failure> {
    if response.is_null || response.items.is_empty() && !response.starts_with_null {
        return Ok((ptr::null_mut(), response.items.len()));
    }
    Pieces::build(|pieces| {
        let mut keys = Vec::from_iter(response.starts_with_null.then(ptr::null_mut));
        for (slot, item) in response.items.iter().enumerate() {
            keys.push(pieces.resident(slot, item)?);
        }
        Ok((pieces.copy(&keys)?, keys.len()))
    })
}

/// The allocations of a response that is not yet whole. Dropping it frees them.
struct Pieces(Vec<*mut c_void>);

impl Pieces {
    /// On success the caller owns all that `assemble` allocated.
    fn build<T>(assemble: impl FnOnce(&mut Self) -> Result<T, Failure>) -> Result<T, Failure> {
        let mut pieces = Self(Vec::new());
        let whole = assemble(&mut pieces)?;
        pieces.0.clear();
        Ok(whole)
    }

    fn resident(&mut self, slot: usize, item: &Item) -> Result<*mut abi::ResidentKey, Failure> {
        let application = match item.part(Member::Application) {
            Some(part) if part.is_null => ptr::null_mut(),
            part => self.copy(&[part.map_or(&[][..], |part| &part.bytes), b"\0"].concat())?.cast(),
        };
        let (key, user_id) = (self.key(item)?, self.buffer(item, Member::UserId)?);
        self.copy(&[abi::ResidentKey {
            alg: item.algorithm,
            slot,
            application,
            key,
            flags: item.flags,
            user_id,
        }])
    }

    fn key(&mut self, item: &Item) -> Result<abi::EnrollResponse, Failure> {
        Ok(abi::EnrollResponse {
            flags: item.flags,
            public_key: self.buffer(item, Member::PublicKey)?,
            key_handle: self.buffer(item, Member::KeyHandle)?,
            signature: self.buffer(item, Member::Signature)?,
            attestation_cert: self.buffer(item, Member::AttestationCert)?,
            authdata: self.buffer(item, Member::Authdata)?,
        })
    }

    fn buffer(&mut self, item: &Item, member: Member) -> Result<Buffer, Failure> {
        let Some(part) = item.part(member) else { return Ok(Buffer::NULL) };
        let data = if part.is_null { ptr::null_mut() } else { self.copy(&part.bytes)? };
        Ok(Buffer { data, len: part.bytes.len() })
    }

    /// A copy of plain C values. It is never null, even of none.
    fn copy<T>(&mut self, values: &[T]) -> Result<*mut T, Failure> {
        // SAFETY: `malloc` takes any size.
        let memory = unsafe { libc::malloc(size_of_val(values).max(1)) };
        if memory.is_null() {
            return Err(Failure::OutOfMemory);
        }
        self.0.push(memory);
        // SAFETY: the memory is new, large enough, and aligned for any C type.
        unsafe { ptr::copy_nonoverlapping(values.as_ptr(), memory.cast(), values.len()) };
        Ok(memory.cast())
    }
}

impl Drop for Pieces {
    fn drop(&mut self) {
        for &piece in &self.0 {
            // SAFETY: each piece came from `malloc` and was never handed over.
            unsafe { libc::free(piece) };
        }
    }
}
