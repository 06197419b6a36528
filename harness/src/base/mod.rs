//! Small tools that know nothing of races.

pub(crate) mod atomic_file;
pub(crate) mod descriptor;
pub(crate) mod digest;
pub(crate) mod function_name;
pub(crate) mod interrupt;
