//! A letter that stands for only some of an event's functions.
//!
//! When an event's steps are used up, the functions that are still undecided share one dead letter.
//! It names the functions that did get a run or a letter, and its replay leaves those out.

use crate::config::Verdict;
use crate::protocol::header;

/// A quarter of the room that an event leaves for Weir's headers.
const MAX_NAMES_BYTES: usize = 2048;

/// Takes out the verdicts of the functions that a replayed letter names as `earlier` decided. If a
/// letter for no function remains, returns the names that it must carry.
pub fn settle(earlier: Option<&str>, verdicts: &mut Vec<Verdict>) -> Option<String> {
    let earlier = || earlier.into_iter().flat_map(|names| names.split(' '));
    // A replay's header has passed through `defuse`, so names are compared in that form.
    let name_of = |it: &Verdict| it.function().map(|it| header::defuse(it.as_str()).into_owned());
    if earlier().next().is_some() {
        verdicts.retain(|it| name_of(it).is_none_or(|name| earlier().all(|old| old != name)));
    }
    verdicts.iter().find(|it| it.function().is_none())?;
    let names = |verdicts: &[Verdict]| {
        Vec::from_iter(earlier().map(String::from).chain(verdicts.iter().filter_map(name_of)))
            .join(" ")
    };
    if names(verdicts).len() > MAX_NAMES_BYTES {
        // A letter that cannot name them stands for all of them.
        verdicts.retain(|it| it.function().is_none());
    }
    Some(names(verdicts)).filter(|names| !names.is_empty())
}
