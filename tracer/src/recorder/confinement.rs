//! A confined program finds a system that has no files and allows nothing. Code has to cope with that anyway, and so goes
//! on to its end, where refusing the call would leave it without a verdict.

use super::Recorder;
use crate::End;
use crate::cpu::Cpu;
use crate::routines::untraced::failure;
use nix::libc;

impl<C: Cpu> Recorder<'_, C> {
    /// Makes the call fail, and says whether it did.
    pub(super) fn deny(&mut self, name: &str, import: Option<usize>) -> Result<bool, End> {
        let Some(result) = failure(name).filter(|_| self.session.is_confined) else { return Ok(false) };
        self.note_call(import)?;
        self.session.set_errno(libc::EACCES)?;
        self.session.cpu.return_with(result, None).map(|()| true)
    }
}
