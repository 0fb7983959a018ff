//! Which line of which source file each instruction comes from.

use super::dwarf::Info;
use super::files::Files;
use gimli::constants as dw;

#[derive(Clone, Copy, Default)]
pub struct Line {
    pub file: u32,
    /// 0 if there is none.
    pub number: u32,
}

struct Row {
    address: u64,
    line: Option<Line>,
    is_in_header: bool,
}

impl Info<'_> {
    /// Addresses in order, each with the line in `files` from there on. Code that was inlined
    /// from a header has the line of the call.
    pub fn lines(&self, files: &Files) -> gimli::Result<Vec<(u64, Line)>> {
        let mut lines = Vec::new();
        for unit in 0..self.units.len() {
            lines.extend(self.rows(unit, files)?.into_iter().filter_map(|row| Some((row.address, row.line?))));
        }
        lines.sort_by_key(|&(address, line)| (address, line.number != 0));
        Ok(lines)
    }

    fn rows(&self, unit: usize, files: &Files) -> gimli::Result<Vec<Row>> {
        let Some(program) = self.units[unit].line_program.clone() else { return Ok(Vec::new()) };
        let named = 0..=program.header().file_names().len() as u64;
        let indices: Vec<_> = named.map(|file| files.index_of(&self.file_path(unit, file)?)).collect();
        let source_file = |file: u64| Some((*indices.get(file as usize)?)? as u32);

        let (mut table, mut rows) = (program.rows(), Vec::new());
        while let Some((_, row)) = table.next_row()? {
            let file = source_file(row.file_index());
            let is_in_header = !row.end_sequence() && file.is_none();
            let number = row.line().filter(|_| !row.end_sequence()).map_or(0, |line| line.get() as u32);
            let line = Line { file: file.unwrap_or(0), number };
            rows.push(Row { address: row.address(), line: (!is_in_header).then_some(line), is_in_header });
        }
        if !rows.iter().any(|row| row.is_in_header) {
            return Ok(rows);
        }
        rows.sort_by_key(|row| row.address);
        // An inner call comes after the one around it, and so has the last word.
        let attribute_to_call = |call: &_| {
            let Some(file) = self.number(call, dw::DW_AT_call_file).and_then(source_file) else { return };
            let line = self.number(call, dw::DW_AT_call_line).map(|number| Line { file, number: number as u32 });
            for range in self.ranges(call) {
                let first = rows.partition_point(|row| row.address < range.start);
                let inside = rows[first..].iter_mut().take_while(|row| row.address < range.end);
                inside.filter(|row| row.is_in_header).for_each(|row| row.line = line);
            }
        };
        self.walk(unit, attribute_to_call, &[dw::DW_TAG_inlined_subroutine])?;
        Ok(rows)
    }
}
