//! Gives a stored environment the addresses of one program. A block has a name only once some run has published it.

use anyhow::Result;
use cmmfuzz_model::{Environment, Layout, Place};

/// The part of `named` that fits. `run` runs the reference, which adds the blocks that it publishes to the `layout`
/// of `runner`.
pub fn resolve<R>(
    named: &Environment<Place>,
    runner: &mut R,
    layout: impl Fn(&R) -> &Layout,
    run: impl Fn(&mut R, Environment) -> Result<()>,
) -> Result<Environment> {
    loop {
        let (environment, known) = (named.resolve(layout(runner)), layout(runner).objects().len());
        if (environment.initial.len(), environment.changes.len()) == (named.initial.len(), named.changes.len()) {
            return Ok(environment);
        }
        run(runner, environment.clone())?;
        if layout(runner).objects().len() == known {
            return Ok(environment);
        }
    }
}
