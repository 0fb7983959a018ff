//! Which objects the function may load plainly. One more load of an atomic or volatile object is innocent only if it
//! could be such a load, made early.

use super::runner::Runner;
use super::trial::Trial;
use cmmfuzz_model::Address;

#[derive(Default)]
pub struct PlainLoads;

impl PlainLoads {
    pub fn learn(&mut self, _trial: &Trial) {}

    pub fn may_load(&self, runner: &Runner, address: Address) -> bool {
        runner.survey.may_access_plainly(runner.layout().object_index(address))
    }

    pub fn is_only_atomic(&self, runner: &Runner, address: Address) -> bool {
        runner.layout().cell_at(address).qualifiers.atomic || !self.may_load(runner, address)
    }
}
