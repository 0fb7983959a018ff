//! What the reference's code shows of each function, read when it is first asked for.

use cmmfuzz_tracer::{Build, Survey};
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

pub struct Surveys {
    build: Arc<Build>,
    surveys: Vec<OnceCell<Rc<Survey>>>,
}

impl Surveys {
    pub fn new(build: Arc<Build>) -> Self {
        Self { surveys: vec![OnceCell::new(); build.functions().len()], build }
    }

    pub fn of(&self, function: usize) -> Rc<Survey> {
        Rc::clone(self.surveys[function].get_or_init(|| Rc::new(self.build.survey(function))))
    }
}
