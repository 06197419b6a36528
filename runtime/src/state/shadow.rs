//! The last accesses to each word of the program's memory.
//!
//! Every word that has been touched has one shadow value, so the shadow is as large as that memory. Pages that
//! need more get three spare shadow values for each word, out of a small budget. A shadow value is one atomic word and
//! publishes nothing, and one that is lost only loses a report, so their accesses are `Relaxed`.

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};

use crate::data::arena::Arena;
use crate::data::shadow_value::{ShadowValue, WORD};

const PAGE: usize = 1 << 12;
const CHUNK: usize = 1 << 19;
const REGION: usize = 1 << 28;
const ADDRESS_SPACE: usize = 1 << 48;
const WORDS: usize = PAGE / WORD;
/// `Cells::any` relies on this number.
const SPARES: usize = 3;
/// This many pages may have spare cells, plus one for every `PAGES_PER_SPARE` pages of shadow.
const SPARE_PAGES: usize = 768;
const PAGES_PER_SPARE: usize = 128;

type Values = [AtomicU64; WORDS];
type SpareValues = [[AtomicU64; SPARES]; WORDS];

/// Acquire on the pointers: pairs with `Shadow::make` and `Arena::get_or_make`.
struct Page {
    values: AtomicPtr<Values>,
    spares: AtomicPtr<SpareValues>,
    /// Until the page has `values`, each of its words holds this: a marker, or nothing.
    fill: AtomicU64,
    /// Two threads have used one of its words.
    is_shared: AtomicBool,
}

struct Region {
    /// Whether a chunk has any shadow. A walk over a large range, such as a stack, skips those that do not.
    is_used: [AtomicBool; REGION / CHUNK],
    pages: [Page; REGION / PAGE],
}

/// Zeros are an empty shadow.
pub struct Shadow {
    regions: [AtomicPtr<Region>; ADDRESS_SPACE / REGION],
    pages: AtomicUsize,
    spare_pages: AtomicUsize,
}

/// The thread that makes an access.
pub trait Visitor {
    fn site(&mut self) -> Option<u32>;
    fn follows(&self, old: ShadowValue) -> bool;
    fn on_conflict(&mut self, word: usize, old: ShadowValue, new: ShadowValue);
}

/// Where the shadow values of one word are kept.
#[derive(Clone, Copy)]
pub struct Cells {
    page: &'static Page,
    index: usize,
    pub first: &'static AtomicU64,
}

impl Cells {
    #[inline(always)]
    pub fn spares(self) -> &'static [AtomicU64] {
        // SAFETY: null, or memory of the arena.
        unsafe { self.page.spares.load(Acquire).as_ref() }.map_or(&[], |spares| &spares[self.index])
    }

    #[inline(always)]
    pub fn all(self) -> impl Iterator<Item = &'static AtomicU64> {
        core::iter::once(self.first).chain(self.spares())
    }

    /// The loop is unrolled by hand, since most accesses run it.
    #[inline(always)]
    pub fn any(self, is_wanted: impl Fn(ShadowValue) -> bool) -> bool {
        let load = |cell: &AtomicU64| ShadowValue(cell.load(Relaxed));
        is_wanted(load(self.first))
            || matches!(self.spares(), [a, b, c] if is_wanted(load(a)) || is_wanted(load(b)) || is_wanted(load(c)))
    }

    #[inline(always)]
    pub fn stand_for(self, access: ShadowValue) -> bool {
        self.any(|old| old.stands_for(access))
    }

    /// Whether the word already holds an access by `slot`, on a page that no two threads have shared.
    #[inline(always)]
    pub fn is_marked_private(self, slot: usize) -> bool {
        let first = ShadowValue(self.first.load(Relaxed));
        first.bytes() != 0 && first.slot() == slot && !self.page.is_shared.load(Relaxed)
    }

    #[inline(always)]
    pub fn values(self) -> impl Iterator<Item = ShadowValue> {
        self.all().map(|cell| ShadowValue(cell.load(Relaxed)))
    }

    /// The cells of the words from `start`, whose cells these are, to `end` in the same page.
    #[inline(always)]
    fn up_to(self, start: usize, end: usize) -> Run {
        let words = end.div_ceil(WORD) - start / WORD;
        // SAFETY: the words lie in the same page. `spares` is null, or memory of the arena.
        let (firsts, spares) = unsafe {
            let firsts = core::ptr::from_ref(self.first);
            (core::slice::from_raw_parts(firsts, words), self.page.spares.load(Acquire).as_ref())
        };
        let spares = spares.and_then(|spares| spares.get(self.index..self.index + words));
        Run { start: start & !(WORD - 1), firsts, spares: spares.unwrap_or_default() }
    }
}

/// The cells of neighbouring words in one page.
#[derive(Clone, Copy)]
struct Run {
    start: usize,
    firsts: &'static [AtomicU64],
    spares: &'static [[AtomicU64; SPARES]],
}

impl Run {
    /// Shows `found` each value with its word.
    #[inline(always)]
    fn each(self, found: &mut impl FnMut(usize, ShadowValue)) {
        self.each_first(found, |_, _| ());
        self.each_spare(found, |_| ());
    }

    /// Shows `found` each value with its word, and each cell to `then`. Of equal markers in a row, only the first
    /// is shown.
    #[inline(always)]
    fn each_first(self, found: &mut impl FnMut(usize, ShadowValue), then: impl Fn(&AtomicU64, ShadowValue)) {
        let mut shown = ShadowValue::NONE;
        for (index, cell) in self.firsts.iter().enumerate() {
            let old = ShadowValue(cell.load(Relaxed));
            then(cell, old);
            if old != shown && old != ShadowValue::NONE {
                shown = if old.is_marker() { old } else { shown };
                found(self.start + index * WORD, old);
            }
        }
    }

    /// Shows `found` each spare value with its word, and its cell to `then`.
    #[inline(always)]
    fn each_spare(self, found: &mut impl FnMut(usize, ShadowValue), then: impl Fn(&AtomicU64)) {
        for (index, cells) in self.spares.iter().enumerate() {
            if cells.iter().fold(0, |bits, cell| bits | cell.load(Relaxed)) == 0 {
                continue;
            }
            for cell in cells {
                let old = ShadowValue(cell.load(Relaxed));
                if old != ShadowValue::NONE {
                    then(cell);
                    found(self.start + index * WORD, old);
                }
            }
        }
    }
}

impl Shadow {
    /// The tag that a processor may ignore in the top byte is dropped. Memory above 48 bits, which a
    /// program gets only by asking for it, has no shadow.
    #[inline(always)]
    fn region(&self, address: usize) -> Option<&AtomicPtr<Region>> {
        self.regions.get((address << 8 >> 8) / REGION)
    }

    #[inline(always)]
    fn page(&self, address: usize) -> Option<&'static Page> {
        // SAFETY: null, or memory of the arena.
        unsafe { self.region(address)?.load(Acquire).as_ref() }
            .map(|region| &region.pages[address % REGION / PAGE])
    }

    #[inline(always)]
    pub fn find(&self, address: usize) -> Option<Cells> {
        let (page, index) = (self.page(address)?, address % PAGE / WORD);
        // SAFETY: null, or memory of the arena.
        Some(Cells { page, index, first: &unsafe { page.values.load(Acquire).as_ref() }?[index] })
    }

    fn make_page(&self, address: usize, arena: &Arena) -> Option<&'static Page> {
        // SAFETY: atomics, behind a pointer that nothing else writes.
        let region = unsafe { arena.get_or_make(self.region(address)?) }?;
        region.is_used[address % REGION / CHUNK].store(true, Relaxed);
        self.page(address)
    }

    #[cold]
    fn make(&self, address: usize, arena: &Arena) -> Option<Cells> {
        let page = self.make_page(address, arena)?;
        // SAFETY: atomics.
        let values = unsafe { arena.make::<Values>() }?;
        let fill = page.fill.load(Relaxed);
        if fill != 0 {
            values.iter().for_each(|cell| cell.store(fill, Relaxed));
        }
        // AcqRel: publishes our values, or takes those of a thread that was first.
        _ = page.values.compare_exchange(null_mut(), values, AcqRel, Acquire);
        self.pages.fetch_add(1, Relaxed);
        self.find(address)
    }

    /// Half of the budget is kept for words that threads share.
    fn add_spares(&self, cells: Cells, is_shared: bool, arena: &Arena) -> bool {
        let budget = (SPARE_PAGES + self.pages.load(Relaxed) / PAGES_PER_SPARE) >> u32::from(!is_shared);
        self.spare_pages.load(Relaxed) < budget
            && self.spare_pages.fetch_add(1, Relaxed) < budget
            // SAFETY: as in `make_page`.
            && unsafe { arena.get_or_make(&cells.page.spares) }.is_some()
    }

    /// Shows `found` each value of a range with its word. A page's fill is shown once, with its first word.
    #[inline(always)]
    pub fn each_value(&self, address: usize, size: usize, mut found: impl FnMut(usize, ShadowValue)) {
        for (start, end) in self.pieces(address, size, false) {
            let Some(cells) = self.find(start) else {
                let fill = self.page(start).map_or(0, |page| page.fill.load(Relaxed));
                if fill != 0 {
                    found(start & !(WORD - 1), ShadowValue(fill));
                }
                continue;
            };
            cells.up_to(start, end).each(&mut found);
        }
    }

    #[inline(always)]
    pub fn any(&self, address: usize, size: usize, is_wanted: impl Fn(ShadowValue) -> bool) -> bool {
        let mut is_found = false;
        let mut found = |_, old| is_found |= is_wanted(old);
        // Most ranges are a local variable or a small block.
        match self.find(address).filter(|_| size <= PAGE - address % PAGE) {
            Some(cells) => cells.up_to(address, address + size).each(&mut found),
            None => self.each_value(address, size, found),
        }
        is_found
    }

    /// Cuts a range at the ends of pages. A region or a chunk with no shadow is one piece, unless it is to be `filled`.
    #[inline(always)]
    fn pieces(&self, address: usize, size: usize, filled: bool) -> impl Iterator<Item = (usize, usize)> {
        let (mut at, end) = (address, address.saturating_add(size));
        core::iter::from_fn(move || {
            // SAFETY: null, or memory of the arena.
            let unit = match self.region(at).and_then(|region| unsafe { region.load(Acquire).as_ref() }) {
                _ if filled => PAGE,
                Some(region) if region.is_used[at % REGION / CHUNK].load(Relaxed) => PAGE,
                Some(_) => CHUNK,
                None => REGION,
            };
            let stop = (at | (unit - 1)).saturating_add(1).min(end);
            (at < end).then(|| (core::mem::replace(&mut at, stop), stop))
        })
    }

    /// Puts `marker`, which may be `NONE`, in place of the history of a range, and shows `found` each value
    /// that goes. Returns `None` if memory has run out.
    #[inline(always)]
    pub fn replace(
        &self,
        address: usize,
        size: usize,
        marker: ShadowValue,
        arena: &Arena,
        mut found: impl FnMut(usize, ShadowValue),
    ) -> Option<()> {
        let mut is_complete = true;
        for (start, end) in self.pieces(address, size, marker != ShadowValue::NONE) {
            let cells = self.find(start).or_else(|| {
                let cells = self.replace_fill(start, end, marker, arena, &mut found);
                is_complete &= cells.is_some();
                cells?
            });
            let Some(run) = cells.map(|cells| cells.up_to(start, end)) else { continue };
            // A marker with no site races with nothing, so it spares a neighbour in the same word.
            let is_whole = (start | end).is_multiple_of(WORD);
            let new = if is_whole { marker } else { marker.without_site() };
            run.each_first(&mut found, |cell, old| {
                if old != new {
                    cell.store(new.0, Relaxed);
                }
            });
            run.each_spare(&mut found, |cell| cell.store(0, Relaxed));
            if new != marker {
                let whole = usize::from(!start.is_multiple_of(WORD))..end / WORD - start / WORD;
                run.firsts.get(whole).into_iter().flatten().for_each(|cell| cell.store(marker.0, Relaxed));
            }
        }
        is_complete.then_some(())
    }

    /// `replace`, for a piece of a page that has no values. Returns new cells if the fill cannot stand for it.
    #[inline(always)]
    fn replace_fill(
        &self,
        start: usize,
        end: usize,
        marker: ShadowValue,
        arena: &Arena,
        found: &mut impl FnMut(usize, ShadowValue),
    ) -> Option<Option<Cells>> {
        let old = ShadowValue(self.page(start).map_or(0, |page| page.fill.load(Relaxed)));
        if old == marker {
            return Some(None);
        }
        if end - start < PAGE
            && let Some(cells) = self.make(start, arena)
        {
            return Some(Some(cells));
        }
        if old != ShadowValue::NONE {
            found(start & !(WORD - 1), old);
        }
        self.make_page(start, arena).filter(|_| end - start == PAGE)?.fill.store(marker.0, Relaxed);
        Some(None)
    }

    /// Shows the visitor each access to this word that contends with `new`, and records `new`. Returns `None`
    /// if memory has run out.
    #[inline(always)]
    pub fn touch(
        &self,
        word: usize,
        new: ShadowValue,
        keeps_sites: bool,
        arena: &Arena,
        visitor: &mut impl Visitor,
    ) -> Option<()> {
        let Some(cells) = self.find(word).or_else(|| self.make(word, arena)) else {
            return self.region(word).is_none().then_some(());
        };
        if !keeps_sites && cells.stand_for(new) {
            return Some(());
        }
        let new = new.at_site(visitor.site()?);
        for old in cells.values() {
            if old.contends_with(new) {
                visitor.on_conflict(word, old, new);
            } else if old.is_marker() && old.site() != 0 && !visitor.follows(old) {
                visitor.on_conflict(word, old.as_write(), new);
            }
        }
        let replaced = self.remember(cells, new, keeps_sites, arena, |old| visitor.follows(old));
        if replaced.contends_with(new) {
            visitor.on_conflict(word, replaced, new);
        }
        Some(())
    }

    /// Puts `new` beside the word's other shadow values, or in place of those that happen before it
    /// (`is_past`) and that it makes redundant. With `keeps_sites`, an equal access from another site stays
    /// if there is room.
    ///
    /// Returns what it replaced in that very cell, which a thread may have put there a moment ago.
    #[inline(always)]
    fn remember(
        &self,
        cells: Cells,
        mut new: ShadowValue,
        keeps_sites: bool,
        arena: &Arena,
        is_past: impl Fn(ShadowValue) -> bool,
    ) -> ShadowValue {
        const FREE: u8 = u8::MAX;
        let (mut best, mut is_shared) = ((0, cells.first, ShadowValue::NONE), false);
        for cell in cells.all() {
            let old = ShadowValue(cell.load(Relaxed));
            if old.differs_only_in_bytes(new) {
                new = new.with_bytes(old.bytes());
            }
            is_shared |= old != ShadowValue::NONE && old.slot() != new.slot();
            let is_useless = new.is_as_strong_as(old) && is_past(old);
            let is_other_site = keeps_sites && old.has_stamp_of(new) && old.site() != new.site();
            // The higher the rank, the less is lost by evicting the value. A write conflicts with more than a
            // read does.
            let rank = match old {
                ShadowValue::NONE => FREE,
                _ if old.is_marker() => FREE,
                _ if is_useless && !is_other_site => FREE,
                _ if is_useless => 8,
                _ => u8::from(!old.writes()) * 4 + u8::from(old.is_marked()) * 2 + u8::from(is_past(old)),
            };
            if rank == FREE && best.0 == FREE && old != ShadowValue::NONE {
                cell.store(0, Relaxed);
            }
            // Among equal ranks the last is evicted, so that the access which has stayed unordered longest is
            // kept.
            if rank > best.0 || (rank == best.0 && rank != FREE) {
                best = (rank, cell, old);
            }
        }
        if is_shared && !cells.page.is_shared.load(Relaxed) {
            cells.page.is_shared.store(true, Relaxed);
        }
        let (rank, mut cell, mut old) = best;
        if rank != FREE && cells.spares().is_empty() {
            if self.add_spares(cells, is_shared, arena) {
                (cell, old) = (&cells.spares()[0], ShadowValue::NONE);
            } else if !new.writes() && (old.writes() || old.slot() != new.slot()) {
                // With one cell, readers would only push each other out.
                return ShadowValue::NONE;
            }
        }
        if old != ShadowValue::NONE && old.slot() == new.slot() {
            cell.store(new.0, Relaxed);
            return ShadowValue::NONE;
        }
        // The swap makes sure that one of two simultaneous accesses sees the other.
        Some(ShadowValue(cell.swap(new.0, Relaxed)))
            .filter(|&replaced| replaced != old)
            .unwrap_or(ShadowValue::NONE)
    }
}
