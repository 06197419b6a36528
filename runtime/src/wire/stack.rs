//! The stacks in the log.

/// Return addresses, innermost first. A zero ends them.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Stack(pub [u64; 48]);

impl Stack {
    pub fn addresses(&self) -> impl Iterator<Item = u64> {
        self.0.into_iter().take_while(|&address| address != 0)
    }
}

/// The innermost return addresses of a stack. A zero ends them.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct ShortStack(pub [u64; 20]);

impl ShortStack {
    pub fn addresses(&self) -> impl Iterator<Item = u64> {
        self.0.into_iter().take_while(|&address| address != 0)
    }
}
