//! Shows a fault with two real threads.

use crate::compiler::CompilerLimits;
use crate::reduce::{Budget, Goal, Specimen};
use cmmfuzz_model::Finding;
use cmmfuzz_reports::Witness;

pub fn is_possible(_: &Finding) -> bool {
    false
}

pub fn prove(_: &Goal, _: &Specimen, _: &CompilerLimits, _: &Budget) -> Result<Witness, String> {
    Err("witnesses are not written yet".into())
}
