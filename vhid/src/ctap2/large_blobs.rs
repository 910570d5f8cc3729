//! authenticatorLargeBlobs (CTAP 2.1, section 6.10): one array of bytes, moved in fragments.

use sha2::{Digest, Sha256};
use sk_soft_token::large_blob::{self, CAPACITY, CHECKSUM_LEN};

use super::command::LARGE_BLOBS;
use super::context::Context;
use super::session::Upload;
use crate::cbor::{Fields, Map};
use crate::pin::permission;
use crate::status::{Result, Status};

const GET: u8 = 0x01;
const SET: u8 = 0x02;
const OFFSET: u8 = 0x03;
const LENGTH: u8 = 0x04;
const PIN_UV_AUTH_PARAM: u8 = 0x05;
const PIN_UV_AUTH_PROTOCOL: u8 = 0x06;

const REPLY_BYTES: u8 = 0x01;

/// What a message needs besides its fragment.
const OVERHEAD: usize = 64;

/// Reads or writes one fragment.
pub fn run(context: &mut Context, params: Fields) -> Result<Map> {
    let offset: usize = params.optional(OFFSET)?.ok_or(Status::InvalidParameter)?;
    let limit = context.model.max_message_size - OVERHEAD;
    match (params.optional::<usize>(GET)?, params.optional::<&[u8]>(SET)?) {
        (Some(_), None)
            if [LENGTH, PIN_UV_AUTH_PARAM, PIN_UV_AUTH_PROTOCOL].iter().any(|&key| params.has(key)) =>
        {
            Err(Status::InvalidParameter.into())
        }
        (Some(size), None) if size <= limit => get(context, offset, size),
        (None, Some(fragment)) if fragment.len() <= limit => set(context, params, offset, fragment),
        (Some(_), None) | (None, Some(_)) => Err(Status::InvalidLength.into()),
        _ => Err(Status::InvalidParameter.into()),
    }
}

fn get(context: &Context, offset: usize, size: usize) -> Result<Map> {
    let stored = context.token.large_blob()?.unwrap_or_else(large_blob::empty);
    let rest = stored.get(offset..).ok_or(Status::InvalidParameter)?;
    Ok(Map::new().with(REPLY_BYTES, &rest[..size.min(rest.len())]))
}

fn set(context: &mut Context, params: Fields, offset: usize, fragment: &[u8]) -> Result<Map> {
    let under_way = context.session.upload.as_ref().filter(|upload| upload.bytes.len() == offset);
    let length = match (offset, params.optional(LENGTH)?) {
        (0, Some(length)) if length > CAPACITY => return Err(Status::LargeBlobStorageFull.into()),
        (0, Some(length)) if length > CHECKSUM_LEN => length,
        (1.., None) => under_way.ok_or(Status::InvalidSequence)?.length,
        _ => return Err(Status::InvalidParameter.into()),
    };
    let message = [&[LARGE_BLOBS, 0][..], &(offset as u32).to_le_bytes(), &Sha256::digest(fragment)].concat();
    let keys = (PIN_UV_AUTH_PARAM, PIN_UV_AUTH_PROTOCOL);
    context.authorise_change(params, keys, &message, permission::LARGE_BLOB_WRITE)?;
    if offset + fragment.len() > length {
        return Err(Status::InvalidParameter.into());
    }

    let earlier = context.session.upload.take().filter(|_| offset > 0);
    let mut bytes = earlier.map(|upload| upload.bytes).unwrap_or_default();
    bytes.extend_from_slice(fragment);
    if bytes.len() < length {
        context.session.upload = Some(Upload { length, bytes });
    } else if large_blob::open(&bytes).is_some() {
        context.token.set_large_blob(&bytes)?;
    } else {
        return Err(Status::IntegrityFailure.into());
    }
    Ok(Map::new())
}
