//! The `limits` of a function and of `[defaults]`: what each run takes of which named limit.

use std::sync::Arc;

use serde_json::json;

use super::computed::{Capacity, Computed, Scope};
use super::declare::kinds::Kind;
use super::declare::{Field, Parsed, Setting, Table};
use super::error::Problem;
use crate::limits::{Demand, Limit, Limits};
use crate::model::LimitName;

#[derive(Debug, PartialEq)]
pub struct LimitUse {
    pub name: LimitName,
    pub partition: Option<Arc<Computed>>,
    pub tier: Option<Arc<Computed>>,
    pub weight: Option<Arc<Computed>>,
}

/// A use with its setting, so that each function can print those that it has from `[defaults]`.
pub type ParsedUse = Parsed<Arc<LimitUse>>;

impl LimitUse {
    pub fn reads_event(&self) -> bool {
        let Self { name: _, partition, tier, weight } = self;
        [partition, tier, weight].into_iter().flatten().any(|computed| computed.reads_event())
    }

    fn has_bucket_of(&self, other: &Self) -> bool {
        self.name == other.name && self.partition == other.partition
    }
}

/// Declares a table's field `limits`. Its value includes the defaults that are for other buckets.
pub fn declare_uses(table: &Table, scope: Scope, defaults: &[ParsedUse]) -> Vec<ParsedUse> {
    let kind = Kind::new(
        |field| read_uses(field, scope, defaults),
        |uses| Setting::list(uses.iter().map(|it| it.setting.clone())),
        || {
            let each = Table::describe(|table| limit_use(table, scope));
            each.about("What a run takes of one named limit.").within("[]", |each| {
                json!({ "type": "array", "items": { "anyOf": [{ "type": "string" }, each] } })
            })
        },
    );
    let about = "Named limits of one pool. A run takes them all or none.";
    table.field("limits", kind, about).or_derived(defaults.to_vec())
}

fn limit_use(table: &Table, scope: Scope) -> Arc<LimitUse> {
    let example = "openai-rpm".parse().expect("it is a valid name");
    let name = table
        .field("name", limit_name(scope.limits), "Of a table under [limits].")
        .required(example);
    let (limit, capacity) = (Some(&name), capacity(scope.limits.0.get(&name)));

    let about = "Each partition has its own bucket.";
    let partition = table.field("partition", scope.key(limit), about).optional().flatten();

    let about = "Chooses among the limit's tiers.";
    let tier = table.field("tier", scope.key(limit), about).optional().flatten();

    let about = "The units that a run reserves.";
    let weight = table.field("weight", scope.weight(limit, capacity), about).optional();

    Arc::new(LimitUse { name, partition, tier, weight })
}

fn read_uses(
    field: &Field,
    scope: Scope,
    defaults: &[ParsedUse],
) -> Result<Vec<ParsedUse>, Problem> {
    let has_bucket = |uses: &[ParsedUse], of: &ParsedUse| {
        uses.iter().any(|it| it.value.has_bucket_of(&of.value))
    };
    let mut all = Vec::new();
    for item in field.items() {
        let new = Table::parse_or_shorthand(&item, |table| limit_use(table, scope))?;
        if has_bucket(&all, &new) {
            return Err(item
                .refuse(format!("has `{}` twice", new.value.name))
                .hint("give it once, with a `weight`"));
        }
        all.push(new);
    }
    all.extend(Vec::from_iter(defaults.iter().filter(|it| !has_bucket(&all, it)).cloned()));
    if all.len() > Demand::MAX_PER_CLAIM {
        let complaint =
            format!("has more than {} limits, with the defaults", Demand::MAX_PER_CLAIM);
        return Err(field.refuse(complaint).hint("one limit with partitions can stand for many"));
    }
    let pool_of = |it: &ParsedUse| &scope.limits.0[&it.value.name].pool;
    match all.iter().find(|other| pool_of(other) != pool_of(&all[0])) {
        None => Ok(all),
        Some(other) => Err(field
            .refuse(format!(
                "takes `{}` and `{}`, which are in different pools",
                all[0].value.name, other.value.name
            ))
            .hint("one run uses one pool: give both limits the same `pool`")),
    }
}

/// The name of one of `limits`.
fn limit_name(limits: &Limits) -> Kind<'_, LimitName> {
    let read = |field: &Field| {
        let name = field.text(r#"[{ name = "openai-rpm" }]"#)?.trim();
        limits.0.get_key_value(name).map(|(name, _)| name.clone()).ok_or_else(|| {
            let problem = field.refuse(format!("names {name:?}, but there is no such limit"));
            match Vec::from_iter(limits.0.keys().map(LimitName::as_str)).as_slice() {
                [] => problem.hint(format!("define it under [limits.{name}]")),
                known => problem.suggest(name, known),
            }
        })
    };
    Kind::new(read, |name| Setting::text(name.as_str()), || json!({ "type": "string" }))
}

/// The heaviest weight that fits the limit in any of its tiers.
fn capacity(limit: Option<&Limit>) -> Capacity {
    let units = limit.filter(|limit| limit.enabled).map_or(u64::MAX, |limit| {
        let tiers = limit.tiers.values().map(|tier| tier.map_or(u64::MAX, |it| it.capacity));
        tiers.fold(limit.quota.capacity, u64::max)
    });
    let has_burst = limit.is_some_and(|limit| limit.quota.algorithm.has_burst());
    let field = if has_burst { "the limit's `burst`" } else { "the limit's `limit`" };
    Capacity { units, name: "the limit's capacity", field }
}
