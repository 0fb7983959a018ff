//! What DWARF leaves out about bit-fields, read from their declarations.
//!
//! It has no entry for a zero-width field, which ends a memory location; and some compilers describe a field
//! as wide as its type as a plain member, though it is part of a run.

#[derive(Default)]
pub struct Declarations {
    /// The file with its comments blanked.
    text: Vec<u8>,
    line_starts: Vec<usize>,
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

impl Declarations {
    pub fn new(mut text: Vec<u8>) -> Self {
        let mut at = 0;
        while at < text.len() {
            let until = |end: &[u8]| {
                text[at + 2..].windows(end.len()).position(|w| w == end).map_or(text.len(), |n| at + 2 + n + end.len())
            };
            let end = match text[at..] {
                [b'/', b'*', ..] => until(b"*/"),
                [b'/', b'/', ..] => until(b"\n"),
                _ => at,
            };
            text[at..end].iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b' ');
            at = end.max(at + 1);
        }
        let breaks = text.iter().enumerate().filter(|(_, byte)| **byte == b'\n').map(|(at, _)| at + 1);
        Self { line_starts: std::iter::once(0).chain(breaks).collect(), text }
    }

    /// Where `name :` stands on the line.
    fn find(&self, line: u64, name: &str) -> Option<usize> {
        let start = *self.line_starts.get((line as usize).checked_sub(1)?)?;
        let end = self.line_starts.get(line as usize).copied().unwrap_or(self.text.len());
        (start..end).find(|&at| {
            let rest = self.text[at..].strip_prefix(name.as_bytes()).map(<[u8]>::trim_ascii_start);
            (at == 0 || !is_word(self.text[at - 1])) && matches!(rest, Some([b':', next, ..]) if *next != b':')
        })
    }

    pub fn is_bit_field(&self, line: u64, name: &str) -> bool {
        self.find(line, name).is_some()
    }

    /// Whether a zero-width field stands between two named ones, each given by line and name.
    pub fn has_break_between(&self, earlier: (u64, &str), later: (u64, &str)) -> bool {
        let (Some(from), Some(to)) = (self.find(earlier.0, earlier.1), self.find(later.0, later.1)) else {
            return false;
        };
        let between = self.text.get(from..to).unwrap_or(&[]);
        let is_zero =
            |width: &[u8]| width.split(|byte| b";,".contains(byte)).next().is_some_and(|w| w.trim_ascii() == b"0");
        !between.contains(&b'#') && !between.contains(&b'}') && between.split(|&byte| byte == b':').skip(1).any(is_zero)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_zero_width_field_breaks_a_run() {
        let source = b"struct s {\n int a : 3; /* was: 0; */ int : 5;\n int b:3, :0,\n c : 32; int plain;\n};";
        let declarations = Declarations::new(source.to_vec());
        assert!(!declarations.has_break_between((2, "a"), (3, "b")));
        assert!(declarations.has_break_between((3, "b"), (4, "c")));
        assert!(declarations.is_bit_field(4, "c") && !declarations.is_bit_field(4, "plain"));
    }
}
