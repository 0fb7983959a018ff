//! Which line of the source file each instruction comes from.

use super::dwarf::Info;
use gimli::constants as dw;
use std::path::Path;

struct Row {
    address: u64,
    line: Option<u32>,
    is_in_header: bool,
}

impl Info<'_> {
    /// Addresses in order, each with the line of `main` from there on, or 0 if there is none. Code that was inlined
    /// from a header has the line of the call.
    pub fn lines(&self, main: &Path) -> gimli::Result<Vec<(u64, u32)>> {
        let mut lines = Vec::new();
        for unit in 0..self.units.len() {
            lines.extend(self.rows(unit, main)?.into_iter().filter_map(|row| Some((row.address, row.line?))));
        }
        lines.sort_by_key(|&(address, line)| (address, line != 0));
        Ok(lines)
    }

    fn rows(&self, unit: usize, main: &Path) -> gimli::Result<Vec<Row>> {
        let Some(program) = self.units[unit].line_program.clone() else { return Ok(Vec::new()) };
        let files = 0..=program.header().file_names().len() as u64;
        let mains: Vec<bool> = files
            .map(|file| self.file_path(unit, file).is_some_and(|path| path.file_name() == main.file_name()))
            .collect();
        let is_main = |file: u64| mains.get(file as usize) == Some(&true);

        let (mut table, mut rows) = (program.rows(), Vec::new());
        while let Some((_, row)) = table.next_row()? {
            let is_in_header = !row.end_sequence() && !is_main(row.file_index());
            let line = row.line().filter(|_| !row.end_sequence()).map_or(0, |line| line.get() as u32);
            rows.push(Row { address: row.address(), line: (!is_in_header).then_some(line), is_in_header });
        }
        if !rows.iter().any(|row| row.is_in_header) {
            return Ok(rows);
        }
        rows.sort_by_key(|row| row.address);
        // An inner call comes after the one around it, and so has the last word.
        let attribute_to_call = |call: &_| {
            if !self.number(call, dw::DW_AT_call_file).is_some_and(is_main) {
                return;
            }
            let line = self.number(call, dw::DW_AT_call_line).map(|line| line as u32);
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
