//! Versioned JSON, and the hash that names entries.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) const FORMAT: u32 = 1;

/// Program trees nest more deeply than the JSON parser allows by default; a damaged file must not overflow the stack.
const DEEPEST: usize = 512;

#[derive(Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    body: T,
}

/// `body`, which must be a struct, with a `"format"` field in front.
pub(crate) fn encode(body: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec(&Versioned { format: FORMAT, body }).expect("entries have only string keys");
    bytes.push(b'\n');
    bytes
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    #[derive(Deserialize)]
    struct Header {
        format: u32,
    }
    match parse::<Header>(bytes)?.format {
        FORMAT => parse(bytes),
        format => Err(format!("it has format {format}, and this cmmfuzz reads format {FORMAT}")),
    }
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    if is_too_deep(bytes) {
        return Err("it is nested too deeply".into());
    }
    let mut parser = serde_json::Deserializer::from_slice(bytes);
    parser.disable_recursion_limit();
    T::deserialize(&mut parser).and_then(|value| parser.end().map(|()| value)).map_err(|error| error.to_string())
}

pub(crate) fn is_too_deep(json: &[u8]) -> bool {
    let (mut depth, mut in_string, mut escaped) = (0_usize, false, false);
    json.iter().any(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > DEEPEST
    })
}

/// Twelve hexadecimal digits of FNV-1a. Part of the format: ids must be the same in every folder and release.
pub(crate) fn digest<P: AsRef<[u8]>>(parts: &[P]) -> String {
    let bytes = parts.iter().flat_map(|part| part.as_ref().iter().chain(&[0xff]));
    let hash =
        bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    format!("{:012x}", hash >> 16)
}

pub(crate) fn is_digest(name: &str) -> bool {
    name.len() == 12 && name.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}
