//! The sites that the harness has aimed this run at.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::access::Access;
use super::session::Session;
use super::stack;
use crate::wire::{Progress, SITE_PLACES, Target};

/// Relaxed: start-up writes it, before the session opens.
static PLACES: [AtomicBool; SITE_PLACES] = [const { AtomicBool::new(false) }; SITE_PLACES];

fn all(session: Session) -> &'static [Target] {
    session.header().targets.get(..session.plan.target_count as usize).unwrap_or_default()
}

pub fn start(session: Session) {
    all(session).iter().for_each(|target| PLACES[target.site as usize % SITE_PLACES].store(true, Relaxed));
}

#[inline(always)]
pub fn may_include(pc: usize) -> bool {
    PLACES[pc % SITE_PLACES].load(Relaxed)
}

/// The key of the access's site, if it has targets.
#[inline(always)]
pub fn site_of(access: &Access) -> Option<u32> {
    let key = may_include(access.caller.pc).then(|| stack::site_key(access.local, access.caller))?;
    at(access.session, key).next().map(|_| key)
}

/// The harness has sorted them by site.
pub fn at(session: Session, site: u32) -> impl Iterator<Item = (&'static Target, &'static Progress)> {
    let first = all(session).partition_point(|target| target.site < site);
    all(session)
        .iter()
        .zip(&session.header().progress)
        .skip(first)
        .take_while(move |(target, _)| target.site == site)
}
