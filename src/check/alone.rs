//! One run of one build, with no other thread at work during it.

use anyhow::Result;
use cmmfuzz_tracer::{Backend, Blocks, Request, Run, Tracer};

/// The run of `subject`, or without one that of the reference. An optimised run needs the reference's to go before it,
/// since only that can tell when a block is published.
pub fn run_alone(
    blocks: &mut Blocks,
    reference: &mut Tracer,
    subject: Option<&mut Tracer>,
    backend: Backend,
    mut request: Request,
) -> Result<Run> {
    let mut recording = reference.record_with(blocks, backend, std::slice::from_ref(&request))?.remove(0);
    if let Some(subject) = subject {
        request.landings = Some(request.job.environment.changes.iter().map(|change| change.moment).collect());
        request.awaited = recording.published;
        recording = subject.record_with(blocks, backend, &[request])?.remove(0);
    }
    Ok(recording.run)
}
