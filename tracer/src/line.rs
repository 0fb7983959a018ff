//! The messages between the tracer and the child that serves it.

use crate::Recording;
use cmmfuzz_model::{Action, Address, Op, Trace};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::io::{self, Read, Write};

/// A longer trace goes in pieces, so that neither end ever holds it twice.
const PIECE: usize = 1 << 15;
const KEPT_BUFFER: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
enum Answer {
    /// With their values, end to end.
    Actions(Vec<Action>, Vec<u8>),
    Initial(Vec<(Address, u64)>),
    /// Lacks its trace if pieces came before it.
    Recording(Box<Recording>),
}

pub fn send(to: &mut impl Write, buffer: &mut Vec<u8>, message: &impl Serialize) -> io::Result<()> {
    buffer.clear();
    buffer.shrink_to(KEPT_BUFFER);
    buffer.extend([0; 8]);
    *buffer = postcard::to_extend(message, std::mem::take(buffer)).map_err(io::Error::other)?;
    let length = buffer.len() as u64 - 8;
    buffer[..8].copy_from_slice(&length.to_le_bytes());
    to.write_all(buffer)
}

pub fn receive<T: DeserializeOwned>(from: &mut impl Read, buffer: &mut Vec<u8>) -> io::Result<T> {
    let mut length = [0; 8];
    from.read_exact(&mut length)?;
    buffer.clear();
    buffer.shrink_to(KEPT_BUFFER);
    from.take(u64::from_le_bytes(length)).read_to_end(buffer)?;
    postcard::from_bytes(buffer).map_err(io::Error::other)
}

pub fn send_recording(to: &mut impl Write, buffer: &mut Vec<u8>, mut recording: Recording) -> io::Result<()> {
    let trace = &mut recording.run.trace;
    if trace.actions().len().max(trace.initial.len()) > PIECE {
        let trace = std::mem::take(trace);
        for actions in trace.actions().chunks(PIECE) {
            let mut values = Vec::new();
            for action in actions {
                values.extend_from_slice(trace.value(action));
                if action.op == Op::Rmw {
                    values.extend_from_slice(trace.value_after(action));
                }
            }
            send(to, buffer, &Answer::Actions(actions.to_vec(), values))?;
        }
        for initial in trace.initial.chunks(PIECE) {
            send(to, buffer, &Answer::Initial(initial.to_vec()))?;
        }
    }
    send(to, buffer, &Answer::Recording(Box::new(recording)))
}

pub fn receive_recording(from: &mut impl Read, buffer: &mut Vec<u8>) -> io::Result<Recording> {
    let mut pieces: Option<Trace> = None;
    loop {
        match receive(from, buffer)? {
            Answer::Actions(actions, values) => {
                let (trace, mut values) = (pieces.get_or_insert_default(), &values[..]);
                for action in actions {
                    let length = action.size as usize * if action.op == Op::Rmw { 2 } else { 1 };
                    trace.push(action, values.split_off(..length).ok_or(io::ErrorKind::InvalidData)?);
                }
            }
            Answer::Initial(initial) => pieces.get_or_insert_default().initial.extend(initial),
            Answer::Recording(mut recording) => {
                if let Some(trace) = pieces {
                    recording.run.trace = trace;
                }
                return Ok(*recording);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use cmmfuzz_model::Order;

    #[test]
    fn a_long_trace_arrives_whole() {
        let (mut recording, mut line, mut buffer) = (Recording::default(), Vec::new(), Vec::new());
        for index in 0..2 * PIECE as u32 + 5 {
            let (op, size) = if index % 3 == 0 { (Op::Rmw, 2) } else { (Op::Store, 4) };
            recording.run.trace.push(Action::new(op, Order::Plain, index, size), &index.to_le_bytes());
            recording.run.trace.initial.push((index, 7));
        }
        send_recording(&mut line, &mut buffer, recording.clone()).unwrap();
        let (sent, got) = (recording.run.trace, receive_recording(&mut &line[..], &mut buffer).unwrap().run.trace);
        assert!(sent.actions() == got.actions() && sent.initial == got.initial);
        assert!(sent.actions().iter().all(|action| sent.value_after(action) == got.value_after(action)));
    }
}
