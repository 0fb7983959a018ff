//! The one place that deals with how a user's file was saved.

use std::borrow::Cow;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum EncodingError {
    #[error("the file is in UTF-32; save it as UTF-8")]
    Utf32,
    #[error("the file is in UTF-16 but is damaged; save it as UTF-8")]
    DamagedUtf16,
}

/// Drops a byte-order mark and converts UTF-16 to UTF-8. Any other bytes, Latin-1 included, stay as they are.
pub fn to_ascii_compatible(bytes: &[u8]) -> Result<Cow<'_, [u8]>, EncodingError> {
    let utf16 = |body: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = body.as_chunks() else { return Err(EncodingError::DamagedUtf16) };
        let text: Result<String, _> = char::decode_utf16(pairs.iter().map(|pair| unit(*pair))).collect();
        text.map(|text| Cow::Owned(text.into_bytes())).map_err(|_| EncodingError::DamagedUtf16)
    };
    match bytes {
        [0xef, 0xbb, 0xbf, body @ ..] => Ok(Cow::Borrowed(body)),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err(EncodingError::Utf32),
        [0xff, 0xfe, body @ ..] => utf16(body, u16::from_le_bytes),
        [0xfe, 0xff, body @ ..] => utf16(body, u16::from_be_bytes),
        // Without a mark, UTF-16 shows by its zero bytes: C files and traces start in ASCII.
        [1..=127, 0, 1..=127, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=127, 0, 1..=127, ..] => utf16(bytes, u16::from_be_bytes),
        _ => Ok(Cow::Borrowed(bytes)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_utf16_are_undone_and_latin1_is_left_alone() {
        for bytes in [&b"\xef\xbb\xbfint"[..], b"\xff\xfei\0n\0t\0", b"\xfe\xff\0i\0n\0t", b"i\0n\0t\0"] {
            assert_eq!(*to_ascii_compatible(bytes).unwrap(), *b"int");
        }
        assert_eq!(*to_ascii_compatible(b"/*\xe9*/").unwrap(), *b"/*\xe9*/");
        assert_eq!(to_ascii_compatible(b"\xff\xfei\0n"), Err(EncodingError::DamagedUtf16));
    }
}
