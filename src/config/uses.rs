//! The `limits` of a function and of `[defaults]`: what each run takes of which named limit.

use std::sync::Arc;

use super::error::Problem;
use super::expression::{Dialect, Expression, Needs};
use super::fields::{Field, Table};
use super::schema::key;
use super::value::Value;
use crate::limits::{Demand, Limit, Limits};
use crate::model::LimitName;

pub const USE_FIELDS: &[&str] = &["name", "partition", "tier", "weight"];

#[derive(Debug, PartialEq)]
pub struct LimitUse {
    pub name: LimitName,
    pub partition: Option<Expression>,
    pub tier: Option<Expression>,
    pub weight: Option<Expression>,
}

impl LimitUse {
    pub fn reads_event(&self) -> bool {
        let expressions = [&self.partition, &self.tier, &self.weight];
        expressions.into_iter().flatten().any(|expression| expression.constant().is_none())
    }
}

pub fn defaults(
    table: &Table,
    limits: &Limits,
    needs: &mut Needs,
) -> Result<Vec<Arc<LimitUse>>, Problem> {
    let mut defaults = Vec::new();
    for field in table.fields() {
        match field.name {
            "limits" => defaults = uses(&field, limits, &[], needs)?,
            _ => return Err(field.unknown(&["limits"])),
        }
    }
    Ok(defaults)
}

/// Those of the field, and then the defaults that are for other buckets.
pub fn uses(
    field: &Field,
    limits: &Limits,
    defaults: &[Arc<LimitUse>],
    needs: &mut Needs,
) -> Result<Vec<Arc<LimitUse>>, Problem> {
    let same_bucket = |a: &LimitUse, b: &LimitUse| a.name == b.name && a.partition == b.partition;
    let mut all = Vec::<Arc<LimitUse>>::new();
    for item in field.items() {
        let new = limit_use(&item, limits, needs)?;
        if all.iter().any(|earlier| same_bucket(earlier, &new)) {
            return Err(item
                .refuse(format!("has `{}` twice", new.name))
                .hint("give it once, with a `weight`"));
        }
        all.push(new.into());
    }
    let added = defaults.iter().filter(|default| !all.iter().any(|own| same_bucket(own, default)));
    all.extend(Vec::from_iter(added.cloned()));
    if all.len() > Demand::MAX_PER_CLAIM {
        let complaint =
            format!("has more than {} limits, with the defaults", Demand::MAX_PER_CLAIM);
        return Err(field.refuse(complaint).hint("one limit with partitions can stand for many"));
    }
    let pool_of = |it: &LimitUse| &limits.0[&it.name].pool;
    match all.iter().find(|other| pool_of(other) != pool_of(&all[0])) {
        None => Ok(all),
        Some(other) => Err(field
            .refuse(format!(
                "takes `{}` and `{}`, which are in different pools",
                all[0].name, other.name
            ))
            .hint("one run uses one pool: give both limits the same `pool`")),
    }
}

/// A bare name stands for a table with only that name.
fn limit_use(item: &Field, limits: &Limits, needs: &mut Needs) -> Result<LimitUse, Problem> {
    let (partition, tier, weight) = Default::default();
    let Ok(table) = item.table() else {
        return Ok(LimitUse { name: named(item, limits)?.0.clone(), partition, tier, weight });
    };
    let fields = table.fields();
    if let Some(field) = fields.iter().find(|field| !USE_FIELDS.contains(&field.name)) {
        return Err(field.unknown(USE_FIELDS));
    }
    let name = fields.iter().find(|field| field.name == "name");
    let (name, limit) =
        named(name.ok_or_else(|| table.missing("name", r#""openai-rpm""#))?, limits)?;
    let mut limit_use = LimitUse { name: name.clone(), partition, tier, weight };
    for field in &fields {
        match field.name {
            "partition" => limit_use.partition = key(field, needs)?,
            "tier" => limit_use.tier = key(field, needs)?,
            "weight" => limit_use.weight = Some(self::weight(field, limit, needs)?),
            _ => {}
        }
    }
    Ok(limit_use)
}

fn named<'a>(field: &Field, limits: &'a Limits) -> Result<(&'a LimitName, &'a Limit), Problem> {
    let name = field.text(r#"[{ name = "openai-rpm" }]"#)?.trim();
    limits.0.get_key_value(name).ok_or_else(|| {
        let problem = field.refuse(format!("names {name:?}, but there is no such limit"));
        match Vec::from_iter(limits.0.keys().map(LimitName::as_str)).as_slice() {
            [] => problem.hint(format!("define it under [limits.{name}]")),
            known => problem.suggest(name, known),
        }
    })
}

/// The heaviest weight that fits the limit in any of its tiers.
pub fn capacity(limit: &Limit) -> u64 {
    let tiers = limit.tiers.values().map(|tier| tier.map_or(u64::MAX, |quota| quota.capacity));
    if limit.enabled { tiers.fold(limit.quota.capacity, u64::max) } else { u64::MAX }
}

fn weight(field: &Field, limit: &Limit, needs: &mut Needs) -> Result<Expression, Problem> {
    let weight = field.expression(Dialect::Standard, needs)?;
    let capacity = capacity(limit);
    match weight.constant().map(Value::to_weight) {
        Some(None) => Err(field.refuse("must be 0 or more").hint("leave it out for a weight of 1")),
        Some(Some(units)) if units > capacity => {
            let raised = if limit.quota.algorithm.has_burst() { "burst" } else { "limit" };
            Err(field
                .refuse(format!(
                    "is more than the limit's capacity of {capacity}, so no run could ever start"
                ))
                .hint(format!("raise the limit's `{raised}` to {units} or more")))
        }
        _ => Ok(weight),
    }
}
