//! Names the variable and the field at an address, from the debug information.

use std::collections::HashMap;

use addr2line::gimli::{self, AttributeValue, EndianSlice, LittleEndian, Operation, UnitOffset, UnitRef};

use crate::base::function_name::plain;

type Reader = EndianSlice<'static, LittleEndian>;
type Entry<'a> = gimli::DebuggingInformationEntry<'a, 'a, Reader>;

/// The debug information is not trusted to be free of circles.
const DEEPEST: usize = 32;
/// Types of std whose field that holds the value means nothing to the user.
const WRAPPERS: [&str; 13] = [
    "UnsafeCell",
    "SyncUnsafeCell",
    "Cell",
    "RefCell",
    "ManuallyDrop",
    "MaybeDangling",
    "MaybeUninit",
    "ArcInner",
    "RcInner",
    "Mutex",
    "RwLock",
    "NonNull",
    "Unique",
];
const WRAPPED: [&str; 5] = ["value", "data", "v", "pointer", "__0"];

/// The bytes of a variable that were accessed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Part {
    pub(crate) offset: u64,
    pub(crate) size: u64,
}

/// One compilation unit.
#[derive(Clone, Copy)]
pub(super) struct Variables<'a>(pub(super) UnitRef<'a, Reader>);

impl<'a> Variables<'a> {
    fn entry(self, offset: UnitOffset) -> Option<Entry<'a>> {
        self.0.unit.entry(offset).ok()
    }

    /// The entry, and those that it is an instance or a definition of.
    fn with_origins(self, entry: UnitOffset) -> impl Iterator<Item = UnitOffset> {
        let origin = move |&entry: &UnitOffset| {
            let entry = self.entry(entry)?;
            [gimli::DW_AT_abstract_origin, gimli::DW_AT_specification].into_iter().find_map(
                |name| match entry.attr_value(name).ok()?? {
                    AttributeValue::UnitRef(offset) => Some(offset),
                    _ => None,
                },
            )
        };
        std::iter::successors(Some(entry), origin).take(DEEPEST)
    }

    fn value(self, entry: UnitOffset, name: gimli::DwAt) -> Option<AttributeValue<Reader>> {
        self.with_origins(entry).find_map(|entry| self.entry(entry)?.attr_value(name).ok()?)
    }

    fn number(self, entry: UnitOffset, name: gimli::DwAt) -> Option<u64> {
        self.value(entry, name)?.udata_value()
    }

    fn name(self, entry: UnitOffset) -> Option<&'static str> {
        std::str::from_utf8(self.0.attr_string(self.value(entry, gimli::DW_AT_name)?).ok()?.slice()).ok()
    }

    fn type_of(self, entry: UnitOffset) -> Option<UnitOffset> {
        match self.value(entry, gimli::DW_AT_type)? {
            AttributeValue::UnitRef(offset) => Some(offset),
            _ => None,
        }
    }

    fn tag(self, entry: UnitOffset) -> Option<gimli::DwTag> {
        Some(self.entry(entry)?.tag())
    }

    /// The expression of an attribute, if it is a single operation.
    fn operation(self, entry: UnitOffset, name: gimli::DwAt) -> Option<Operation<Reader>> {
        let mut operations = self.value(entry, name)?.exprloc_value()?.operations(self.0.encoding());
        operations.next().ok()?.filter(|_| matches!(operations.next(), Ok(None)))
    }

    /// The entries with one of the tags, down to `levels` below `root`.
    fn below(self, root: UnitOffset, levels: isize, tags: &[gimli::DwTag]) -> Vec<UnitOffset> {
        let (mut found, mut depth) = (Vec::new(), 0);
        let Ok(mut cursor) = self.0.entries_at_offset(root) else { return found };
        _ = cursor.next_dfs();
        while let Ok(Some((step, entry))) = cursor.next_dfs() {
            depth += step;
            if depth <= 0 {
                break;
            }
            found.extend((depth <= levels && tags.contains(&entry.tag())).then(|| entry.offset()));
        }
        found
    }

    fn size(self, of: UnitOffset, depth: usize) -> Option<u64> {
        if let Some(size) = self.number(of, gimli::DW_AT_byte_size) {
            return Some(size);
        }
        let inner = || self.size(self.type_of(of)?, depth.checked_sub(1)?);
        match self.tag(of)? {
            gimli::DW_TAG_pointer_type | gimli::DW_TAG_reference_type => Some(8),
            gimli::DW_TAG_array_type => self.lengths(of)?.into_iter().try_fold(inner()?, u64::checked_mul),
            _ => inner(),
        }
    }

    fn lengths(self, array: UnitOffset) -> Option<Vec<u64>> {
        let length = |range| {
            self.number(range, gimli::DW_AT_count)
                .or_else(|| self.number(range, gimli::DW_AT_upper_bound)?.checked_add(1))
        };
        self.below(array, 1, &[gimli::DW_TAG_subrange_type]).into_iter().map(length).collect()
    }

    /// Adds the fields and indices that hold all of `part` to `path`. An empty path gets the name of the type.
    fn descend(self, mut of: UnitOffset, mut part: Part, path: &mut String) -> Option<()> {
        for _ in 0..DEEPEST {
            match self.tag(of)? {
                gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type => {
                    let owner = self.name(of).map(plain).unwrap_or_default();
                    let is_wrapper = WRAPPERS.contains(&&*owner) || owner.starts_with("Atomic");
                    if path.is_empty() && !is_wrapper {
                        path.push_str(&owner);
                    }
                    let holds_part = |member| {
                        let offset = part
                            .offset
                            .checked_sub(self.number(member, gimli::DW_AT_data_member_location)?)?;
                        let size = self.size(self.type_of(member)?, DEEPEST)?;
                        (offset.saturating_add(part.size) <= size).then_some((member, offset))
                    };
                    let member;
                    (member, part.offset) =
                        self.below(of, 1, &[gimli::DW_TAG_member]).into_iter().find_map(holds_part)?;
                    if let Some(name) =
                        self.name(member).filter(|name| !(is_wrapper && WRAPPED.contains(name)))
                    {
                        let index = name.strip_prefix("__").filter(|index| index.parse::<u32>().is_ok());
                        let owner = if path.is_empty() { &owner } else { "" };
                        *path += &format!("{owner}.{}", index.unwrap_or(name));
                    }
                    of = self.type_of(member)?;
                }
                gimli::DW_TAG_array_type => {
                    let mut stride = self.size(of, DEEPEST)?;
                    for length in self.lengths(of)? {
                        stride = stride.checked_div(length)?;
                        let (index, offset) = (part.offset.checked_div(stride)?, part.offset % stride);
                        if offset.saturating_add(part.size) > stride {
                            return None;
                        }
                        *path += &format!("{}[{index}]", if path.is_empty() { "array" } else { "" });
                        part.offset = offset;
                    }
                    of = self.type_of(of)?;
                }
                gimli::DW_TAG_typedef | gimli::DW_TAG_const_type | gimli::DW_TAG_volatile_type => {
                    of = self.type_of(of)?
                }
                _ => return None,
            }
        }
        None
    }

    /// `start`, and the fields and indices of the type that hold all of `part`.
    pub(super) fn path(self, start: &str, of: UnitOffset, part: Part) -> String {
        let mut path = start.to_owned();
        self.descend(of, part, &mut path);
        path
    }

    /// The local of `function` that lies `distance` bytes from its frame pointer.
    pub(super) fn local(self, function: UnitOffset, distance: i64, size: u64) -> Option<String> {
        const FRAME_POINTERS: [gimli::Register; 2] = [gimli::X86_64::RBP, gimli::AArch64::X29];
        let distance = match self.operation(function, gimli::DW_AT_frame_base)? {
            Operation::Register { register } if FRAME_POINTERS.contains(&register) => distance,
            // The saved frame pointer and the return address lie between the two.
            Operation::CallFrameCFA => distance - 16,
            _ => return None,
        };
        let path = |variable| {
            let Operation::FrameOffset { offset } = self.operation(variable, gimli::DW_AT_location)? else {
                return None;
            };
            let (offset, of) = (u64::try_from(distance.checked_sub(offset)?).ok()?, self.type_of(variable)?);
            (offset < self.size(of, DEEPEST)?).then_some(())?;
            Some(self.path(self.name(variable)?, of, Part { offset, size }))
        };
        let variables =
            self.below(function, isize::MAX, &[gimli::DW_TAG_variable, gimli::DW_TAG_formal_parameter]);
        let mut paths: Vec<String> = variables.into_iter().filter_map(path).collect();
        paths.dedup();
        // The optimiser lets variables share a place.
        paths.pop().filter(|_| paths.is_empty())
    }

    /// A part of the value that `function` allocates, if it has a type argument as large as the block.
    pub(super) fn allocated(self, function: UnitOffset, block_size: u64, part: Part) -> Option<String> {
        let arguments = self
            .with_origins(function)
            .flat_map(|entry| self.below(entry, 1, &[gimli::DW_TAG_template_type_parameter]));
        let of = arguments
            .filter_map(|argument| self.type_of(argument))
            .find(|&of| self.size(of, DEEPEST) == Some(block_size))?;
        Some(self.path("", of, part)).filter(|path| !path.is_empty())
    }

    /// The type of each static that this unit defines, by its address.
    pub(super) fn statics(self) -> HashMap<u64, UnitOffset> {
        let located = |variable| {
            let address = match self.operation(variable, gimli::DW_AT_location)? {
                Operation::Address { address } => address,
                Operation::AddressIndex { index } => self.0.address(index).ok()?,
                _ => return None,
            };
            Some((address, self.type_of(variable)?))
        };
        let root = self.0.entries_tree(None).and_then(|mut tree| Ok(tree.root()?.entry().offset()));
        let variables =
            root.into_iter().flat_map(|root| self.below(root, isize::MAX, &[gimli::DW_TAG_variable]));
        variables.filter_map(located).collect()
    }
}
