//! The names of threads, as a person should see them.

use kcsan_runtime::wire::ThreadName;
use kcsan_runtime::wire::registry::{Registry, cut_name};

/// An unnamed thread inherits the first 15 bytes of its parent's name, so we show its test's full name.
pub(super) fn whole(registry: Option<&Registry>, name: &ThreadName, root_name: &ThreadName) -> String {
    let look_up = |logged| registry.map(|registry| registry.whole_name(logged).collect::<Vec<u8>>());
    let own = look_up(name).filter(|own| !own.is_empty());
    let whole = own.or_else(|| look_up(root_name).filter(|root| cut_name(root) == *name));
    let cut = name.split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(whole.as_deref().unwrap_or(cut)).into_owned()
}
