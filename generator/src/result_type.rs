//! Stores the type of a helper's result. A scalar has no tag, as format 1 has it.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::types::{Scalar, Type};

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Stored {
    Scalar(Scalar),
    Other(Type),
}

pub fn serialize<S: Serializer, V: Serialize>(result: &Option<(Type, V)>, serializer: S) -> Result<S::Ok, S::Error> {
    let stored = result.as_ref().map(|(ty, value)| match ty {
        Type::Scalar(scalar) => (Stored::Scalar(*scalar), value),
        other => (Stored::Other(other.clone()), value),
    });
    stored.serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>, V: Deserialize<'de>>(from: D) -> Result<Option<(Type, V)>, D::Error> {
    Ok(Option::deserialize(from)?.map(|(ty, value)| match ty {
        Stored::Scalar(scalar) => (Type::Scalar(scalar), value),
        Stored::Other(other) => (other, value),
    }))
}
