//! Whether a new configuration can rule out runs that wait under an old one.

use super::Config;
use crate::limits::Limit;
use crate::model::{FunctionName, Key};

impl Config {
    /// Whether the function is gone, or has numbers under which fewer runs may fit or wait.
    pub fn has_tighter_policy(&self, old: &Self, function: &FunctionName) -> bool {
        let policy = |config: &Self| config.functions.get(function).map(|it| it.policy);
        policy(self).zip(policy(old)).is_none_or(|(new, old)| new.is_tighter_than(&old))
    }

    /// Whether the function has a `max_wait`, and either that or its named limits have changed.
    pub fn may_outwait_its_limits(&self, old: &Self, function: &FunctionName) -> bool {
        let (Some(now), Some(before)) = (self.functions.get(function), old.functions.get(function))
        else {
            return false;
        };
        now.policy.limited
            && now.policy.longest_wait().is_some()
            && (now.policy.longest_wait() != before.policy.longest_wait()
                || now.limits != before.limits
                || now.limit_names().any(|name| self.limits.0.get(name) != old.limits.0.get(name)))
    }

    /// Whether some run of the function may no longer fit its named limits.
    pub fn has_tighter_limits(&self, old: &Self, function: &FunctionName) -> bool {
        let (Some(now), Some(before)) = (self.functions.get(function), old.functions.get(function))
        else {
            return false;
        };
        let has_shrunk = |name| holds_less(&self.limits.0[name], &old.limits.0[name]);
        // Demands that are the same for all runs are known to fit.
        now.fixed_demands.is_none()
            && (now.limits != before.limits || now.limits.iter().any(|it| has_shrunk(&it.name)))
    }
}

/// Whether some claim that fits `old` is too heavy for `new`.
fn holds_less(new: &Limit, old: &Limit) -> bool {
    let capacity = |limit: &Limit, tier: &Key| {
        let spec = limit.tiers.get(tier).copied().unwrap_or(Some(limit.spec));
        spec.filter(|_| limit.enabled).map_or(u64::MAX, |spec| spec.capacity)
    };
    let no_tier = Key::empty();
    let mut tiers = new.tiers.keys().chain(old.tiers.keys()).chain([&no_tier]);
    !new.exempt.is_superset(&old.exempt) || tiers.any(|it| capacity(new, it) < capacity(old, it))
}
