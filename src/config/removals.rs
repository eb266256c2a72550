//! Whether a new configuration leaves out something that an old one has, which may be a slip.

use super::{Config, Function};
use crate::limits::Limit;

impl Config {
    /// A part is a function, a limit, an item of a list, or a setting whose absence turns it off.
    pub fn lacks_part_of(&self, old: &Self) -> bool {
        let has_function = |(name, old)| self.functions.get(name).is_some_and(|it| it.covers(old));
        let has_limit = |(name, old)| self.limits.0.get(name).is_some_and(|it| covers(it, old));
        let caps = |Self { storage, .. }: &Self| {
            let super::Storage { events_max_bytes, waiting_max_bytes, .. } = *storage;
            [events_max_bytes, waiting_max_bytes, storage.runs_max_bytes, storage.dead_max_bytes]
                .map(|cap| cap.is_some())
        };
        !(old.functions.iter().all(has_function)
            && old.limits.0.iter().all(has_limit)
            && keeps_all(caps(self), caps(old)))
    }
}

impl Function {
    fn covers(&self, old: &Self) -> bool {
        keeps_all(self.features(), old.features())
            && old.on.iter().all(|old| self.on.iter().any(|it| it.as_str() == old.as_str()))
            && old.limit_names().all(|name| self.takes(name))
    }

    /// Whether each of the function's optional settings is set.
    fn features(&self) -> [bool; 10] {
        let Self { policy, condition, key, weight, priority, exempt, .. } = self;
        [
            condition.is_some(),
            key.is_some(),
            weight.is_some(),
            priority.is_some(),
            exempt.is_some(),
            policy.rate.is_some(),
            policy.max_wait.is_some(),
            policy.max_waiting.is_some(),
            policy.worker.is_some(),
            policy.worker.is_some_and(|worker| worker.concurrency.is_some()),
        ]
    }
}

fn covers(new: &Limit, old: &Limit) -> bool {
    new.exempt.is_superset(&old.exempt) && old.tiers.keys().all(|it| new.tiers.contains_key(it))
}

fn keeps_all<const N: usize>(new: [bool; N], old: [bool; N]) -> bool {
    new.into_iter().zip(old).all(|(new, old)| new || !old)
}

#[cfg(test)]
mod tests {
    use super::*;

    const WHOLE: &str = "
        functions.f = { on = ['a', 'b'], if = 'event.data.ok', limits = ['l', 'm'], worker = {} }
        functions.g = { max_wait = 9 }
        limits.l = { limit = 5, period = 1, tiers = { pro.limit = 7, max.limit = 8 }, exempt = ['x', 'y'] }
        limits.m = { limit = 6, period = 1 }
        limits.n = { limit = 2, period = 2 }
        storage.dead_max_bytes = '1 GB'
    ";

    #[test]
    fn whatever_is_left_out_counts_and_nothing_that_is_added_or_changed() {
        let parse = |text: &str| Config::parse(text, "weir.toml").unwrap();
        let whole = parse(WHOLE);
        for part in [
            ", 'b'",
            "if = 'event.data.ok',",
            ", 'm'",
            ", worker = {}",
            "functions.g = { max_wait = 9 }",
            "max_wait = 9",
            ", max.limit = 8",
            ", 'y'",
            "limits.n = { limit = 2, period = 2 }",
            "storage.dead_max_bytes = '1 GB'",
        ] {
            let less = parse(&WHOLE.replace(part, ""));
            assert!(less.lacks_part_of(&whole) && !whole.lacks_part_of(&less), "{part}");
        }
        assert!(!parse(&WHOLE.replace('5', "4").replace(".ok", ".yes")).lacks_part_of(&whole));
    }
}
