//! One executable or shared library: its symbols, its debug information and its bytes.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use addr2line::gimli::{self, EndianSlice, LittleEndian};
use memmap2::Mmap;
use object::elf;
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Architecture, Object, ObjectSection, ObjectSymbol, SymbolKind};

use super::variables::{Part, Variables};
use crate::base::function_name::{plain, readable};
use crate::model::Frame;

type Reader = EndianSlice<'static, LittleEndian>;

struct Symbol {
    range: Range<u64>,
    name: &'static str,
    is_data: bool,
}

/// The `'static` borrows are of the last two fields, and never leave this type.
pub(crate) struct Module {
    name: String,
    file: ElfFile64<'static, object::LittleEndian>,
    debug: Option<addr2line::Context<Reader>>,
    symbols: Vec<Symbol>,
    frames: RefCell<HashMap<u64, Vec<Frame>>>,
    /// [`Variables::statics`] reads a whole unit, so it is kept for each.
    statics: RefCell<HashMap<gimli::UnitSectionOffset, HashMap<u64, gimli::UnitOffset>>>,
    _decompressed: Vec<Vec<u8>>,
    _map: Mmap,
}

impl Module {
    pub(crate) fn load(path: &Path) -> Option<Self> {
        // SAFETY: linkers and package managers replace such files, and do not write into them.
        let map = unsafe { Mmap::map(&std::fs::File::open(path).ok()?) }.ok()?;
        // SAFETY: the module owns both kinds of storage, which do not move with it, and drops them last.
        let extend = |bytes: &[u8]| -> &'static [u8] { unsafe { &*std::ptr::from_ref(bytes) } };
        let file = ElfFile64::parse(extend(&map)).ok()?;
        let mut decompressed = Vec::new();
        let dwarf = gimli::Dwarf::load(|id| {
            let data = file
                .section_by_name(id.name())
                .and_then(|section| section.uncompressed_data().ok())
                .unwrap_or_default();
            let bytes = extend(&data);
            if let Cow::Owned(owned) = data {
                decompressed.push(owned);
            }
            Ok::<_, gimli::Error>(EndianSlice::new(bytes, LittleEndian))
        });
        let sized = file
            .symbols()
            .chain(file.dynamic_symbols())
            .filter(|symbol| symbol.size() > 0 && symbol.is_definition());
        let mut symbols: Vec<Symbol> = sized
            .filter(|symbol| symbol.kind() != SymbolKind::Tls)
            .map(|symbol| Symbol {
                range: symbol.address()..symbol.address().saturating_add(symbol.size()),
                name: symbol.name().unwrap_or_default(),
                is_data: symbol.kind() == SymbolKind::Data,
            })
            .collect();
        symbols.sort_unstable_by_key(|symbol| symbol.range.start);
        Some(Self {
            name: path.file_name()?.to_string_lossy().into_owned(),
            debug: dwarf.and_then(addr2line::Context::from_dwarf).ok(),
            file,
            symbols,
            frames: RefCell::default(),
            statics: RefCell::default(),
            _decompressed: decompressed,
            _map: map,
        })
    }

    fn segments(
        &self,
        kind: u32,
        address: u64,
    ) -> impl Iterator<Item = &elf::ProgramHeader64<object::LittleEndian>> {
        let order = object::LittleEndian;
        let holds = move |segment: &&elf::ProgramHeader64<_>| {
            address.wrapping_sub(segment.p_vaddr(order)) < segment.p_memsz(order)
        };
        self.file
            .elf_program_headers()
            .iter()
            .filter(move |segment| segment.p_type(order) == kind)
            .filter(holds)
    }

    pub(crate) fn holds(&self, address: u64) -> bool {
        self.segments(elf::PT_LOAD, address).next().is_some()
    }

    /// The file's bytes from `address` to the end of its segment.
    fn bytes_at(&self, address: u64) -> Option<&[u8]> {
        let segment = self.segments(elf::PT_LOAD, address).next()?;
        let offset = address - segment.p_vaddr(object::LittleEndian);
        segment.data(object::LittleEndian, self.file.data()).ok()?.get(offset as usize..)
    }

    fn symbol(&self, address: u64) -> Option<&Symbol> {
        let after = self.symbols.partition_point(|symbol| symbol.range.start <= address);
        self.symbols[..after].last().filter(|symbol| symbol.range.contains(&address))
    }

    pub(crate) fn symbol_name(&self, address: u64) -> Option<&str> {
        self.symbol(address).map(|symbol| symbol.name)
    }

    /// Returns the address of each function that rustc did not compile.
    pub(crate) fn foreign_functions(&self) -> impl Iterator<Item = u64> {
        let may_be_foreign = |symbol: &&Symbol| {
            !symbol.is_data && !symbol.name.starts_with("_R") && !symbol.name.contains("17h")
        };
        let starts = self.symbols.iter().filter(may_be_foreign).map(|symbol| symbol.range.start);
        starts.filter(|&start| self.producer(start).is_some_and(|producer| !producer.contains("rustc")))
    }

    pub(crate) fn variable(&self, address: u64) -> Option<String> {
        self.symbol(address).filter(|symbol| symbol.is_data).map(|symbol| demangle(symbol.name))
    }

    pub(crate) fn is_x86_64(&self) -> bool {
        self.file.architecture() == Architecture::X86_64
    }

    /// The static at `address`, with its field if the unit of one of the instructions `near` defines it.
    pub(crate) fn part_of_static(&self, address: u64, size: u64, near: &[u64]) -> Option<String> {
        let (name, range) = (self.variable(address)?, &self.symbol(address)?.range);
        let part = Part { offset: address - range.start, size };
        let mut statics = self.statics.borrow_mut();
        let search = |&pc: &u64| {
            let variables = self.variables_at(pc)?;
            let types = statics.entry(variables.0.header.offset()).or_insert_with(|| variables.statics());
            Some(variables.path(&name, *types.get(&range.start)?, part))
        };
        near.iter().find_map(search).or(Some(name))
    }

    /// The field of a block, if the code at `pc` allocates it for a `Box`, as `Arc` and `Rc` do too.
    pub(crate) fn part_of_box(&self, pc: u64, block_size: u64, part: Part) -> Option<String> {
        let is_box = |frame: &Frame| plain(&frame.function) == "alloc::boxed::Box::new";
        let function =
            self.functions_at(pc).into_iter().zip(self.frames(pc)).find(|(_, frame)| is_box(frame))?.0;
        self.variables_at(pc)?.allocated(function?, block_size, part)
    }

    /// The local that lies `distance` bytes from the frame pointer of the function at `pc`.
    pub(crate) fn local(&self, pc: u64, distance: i64, size: u64) -> Option<String> {
        self.variables_at(pc)?.local(self.functions_at(pc).pop()??, distance, size)
    }

    /// The thread-local that lies `distance` bytes from the runtime's own.
    pub(crate) fn thread_local(&self, distance: u64) -> Option<String> {
        let mut all = self.file.symbols().filter(|symbol| symbol.kind() == SymbolKind::Tls);
        let offset =
            all.find(|symbol| symbol.name() == Ok("__kcsan_thread"))?.address().wrapping_add(distance);
        let mut all = self.file.symbols().filter(|symbol| symbol.kind() == SymbolKind::Tls);
        let name =
            demangle(all.find(|symbol| offset.wrapping_sub(symbol.address()) < symbol.size())?.name().ok()?);
        // `thread_local!` puts its static into a closure under the name that the user gave.
        Some(name.split("::{").next()?.into())
    }

    fn variables_at(&self, pc: u64) -> Option<Variables<'_>> {
        self.debug.as_ref()?.find_dwarf_and_unit(pc).skip_all_loads().map(Variables)
    }

    /// The entry of each of [`Self::frames`] in its unit.
    fn functions_at(&self, pc: u64) -> Vec<Option<gimli::UnitOffset>> {
        let mut found = self.debug.as_ref().and_then(|debug| debug.find_frames(pc).skip_all_loads().ok());
        std::iter::from_fn(|| Some(found.as_mut()?.next().ok()??.dw_die_offset)).collect()
    }

    /// The compiler of the code at `address`, and its flags.
    pub(crate) fn producer(&self, address: u64) -> Option<&str> {
        let unit = self.debug.as_ref()?.find_dwarf_and_unit(address).skip_all_loads()?;
        let value =
            unit.entries_tree(None).ok()?.root().ok()?.entry().attr_value(gimli::DW_AT_producer).ok()??;
        unit.attr_string(value).ok()?.to_string().ok()
    }

    /// The code of the function that holds `address`, and where it starts.
    pub(crate) fn function_around(&self, address: u64) -> Option<(Architecture, &[u8], u64)> {
        let Range { start, end } = self.symbol(address)?.range;
        Some((self.file.architecture(), self.bytes_at(start)?.get(..(end - start) as usize)?, start))
    }

    /// Returns the innermost frame first, with files as the compiler named them.
    pub(crate) fn frames(&self, address: u64) -> Vec<Frame> {
        self.frames.borrow_mut().entry(address).or_insert_with(|| self.look_up(address)).clone()
    }

    fn look_up(&self, address: u64) -> Vec<Frame> {
        let symbol =
            || self.symbol(address).map_or_else(|| self.name.clone(), |symbol| demangle(symbol.name));
        let blank = Frame { module: Some(self.name.clone()), ..Frame::default() };
        let mut frames = Vec::new();
        let mut found =
            self.debug.as_ref().and_then(|debug| debug.find_frames(address).skip_all_loads().ok());
        while let Some(Ok(Some(frame))) = found.as_mut().map(addr2line::FrameIter::next) {
            let place = frame.location.as_ref();
            frames.push(Frame {
                function: frame
                    .function
                    .and_then(|function| Some(demangle(&function.raw_name().ok()?)))
                    .unwrap_or_else(symbol),
                file: place.and_then(|place| place.file).map(str::to_owned),
                line: place.and_then(|place| place.line),
                column: place.and_then(|place| place.column).filter(|&column| column > 0),
                inlined: true,
                ..blank.clone()
            });
        }
        match frames.last_mut() {
            Some(outermost) => outermost.inlined = false,
            None => frames.push(Frame { function: symbol(), ..blank }),
        }
        frames
    }
}

fn demangle(name: &str) -> String {
    // The C++ demangler would take a short C name for a type.
    let is_mangled = name.starts_with("_Z") || name.starts_with("_R");
    if is_mangled { readable(&addr2line::demangle_auto(name.into(), None)) } else { name.into() }
}
