//! Turns CEL's syntax tree into ours, and reports each mistake that shows without an event.

use std::sync::Arc;

use cel::common::ast::operators as op;
use cel::common::ast::{CallExpr, EntryExpr, Expr, IdedExpr, MapExpr, SourceInfo};

use super::library::Builtin;
use super::operators::Operator;
use super::pattern::Pattern;
use super::syntax::{self, is_integer, literal, type_named};
use super::tree::{Loop, Node};
use super::{Needs, Purpose};
use crate::config::error::{Problem, closest};
use crate::config::value::Value;

/// The most patterns in one configuration. At up to 2 MiB each, they take at most 200 MiB.
const MAX_PATTERNS: usize = 100;

const EVENT_FIELDS: &[&str] = &["name", "data", "headers", "id", "ts", "time"];
/// The calls that become nodes of their own, each with the way to write it.
const FORMS: &[(&str, &str)] = &[
    ("has", "has(event.data.field)"),
    ("hasValue", "event.data.?field.hasValue()"),
    ("orValue", "event.data.?field.orValue(default)"),
    ("matches", r#"text.matches("pattern")"#),
    ("all", "list.all(x, test)"),
    ("exists", "list.exists(x, test)"),
    ("exists_one", "list.exists_one(x, test)"),
    ("filter", "list.filter(x, test)"),
    ("map", "list.map(x, result)"),
];

pub fn compile(source: &str, purpose: Purpose, needs: &mut Needs) -> Result<Node, Problem> {
    let (root, positions) = syntax::parse(source)?;
    Compiler { source, positions, purpose, needs, variables: Vec::new() }.node(&root)
}

struct Compiler<'a> {
    source: &'a str,
    positions: SourceInfo,
    purpose: Purpose,
    needs: &'a mut Needs,
    /// The variables of the enclosing loops, outermost first.
    variables: Vec<Variable>,
}

struct Variable {
    name: String,
    /// Where in the event the variable's values come from.
    path: Option<Arc<str>>,
}

impl Compiler<'_> {
    fn offset(&self, expr: &IdedExpr) -> usize {
        self.positions.offset_for(expr.id).map_or(0, |(start, _)| start as usize)
    }

    fn problem(&self, at: &IdedExpr, cause: impl Into<String>) -> Problem {
        Problem::new(self.offset(at), cause)
    }

    fn node(&mut self, expr: &IdedExpr) -> Result<Node, Problem> {
        let node = self.open_node(expr)?;
        Ok(self.close(node))
    }

    /// If the node is a path into the body, records that the decoder must keep that path.
    fn close(&mut self, node: Node) -> Node {
        if let Node::Data(path) = &node {
            self.needs.selection.add(path);
        }
        node
    }

    fn nodes<const N: usize>(&mut self, exprs: [&IdedExpr; N]) -> Result<Box<[Node; N]>, Problem> {
        let nodes = self.list(exprs)?;
        Ok(nodes.try_into().expect("there is a node for each expression"))
    }

    fn list<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e IdedExpr>,
    ) -> Result<Vec<Node>, Problem> {
        exprs.into_iter().map(|expr| self.node(expr)).collect()
    }

    /// Like `node`, but does not yet record a path into the body, so the caller can extend it.
    fn open_node(&mut self, expr: &IdedExpr) -> Result<Node, Problem> {
        match &expr.expr {
            Expr::Literal(value) => Ok(Node::Literal(literal(value))),
            Expr::Ident(name) => self.identifier(expr, name),
            Expr::Select(select) => {
                self.index(expr, &select.operand, Node::Literal(Value::text(&select.field)))
            }
            Expr::Call(call) => self.call(expr, call),
            Expr::List(list) if list.optional_indices.is_empty() => {
                self.list(&list.elements).map(Node::List)
            }
            Expr::Map(map) => self.map(expr, map),
            _ => Err(self.unsupported(expr)),
        }
    }

    fn unsupported(&self, expr: &IdedExpr) -> Problem {
        self.problem(expr, "messages and optional entries are not supported")
            .hint(r#"write a plain list or map, like [1, 2] or {"a": 1}"#)
    }

    fn map(&mut self, expr: &IdedExpr, map: &MapExpr) -> Result<Node, Problem> {
        let entries = map.entries.iter().map(|entry| match &entry.expr {
            EntryExpr::MapEntry(entry) if !entry.optional => {
                Ok((self.node(&entry.key)?, self.node(&entry.value)?))
            }
            _ => Err(self.unsupported(expr)),
        });
        entries.collect::<Result<_, _>>().map(Node::Map)
    }

    fn identifier(&self, expr: &IdedExpr, name: &str) -> Result<Node, Problem> {
        if let Some(depth) = self.variables.iter().rposition(|variable| variable.name == name) {
            return Ok(Node::Variable { depth, path: self.variables[depth].path.clone() });
        }
        let variables = self.variables.iter().map(|variable| variable.name.as_str());
        let known = variables.chain(["event", "true", "false", "null"]);
        let before = self.source.get(..self.offset(expr)).unwrap_or_default();
        let hint = match closest(name, known) {
            Some("event") if name == "event" => {
                return Err(self.problem(expr, "`event` needs a field").suggest("", EVENT_FIELDS));
            }
            _ if before.ends_with('-') => {
                r#"a name with a hyphen goes in brackets, like event.headers["X-Tenant"]"#.into()
            }
            _ if EVENT_FIELDS.contains(&name) => format!("did you mean `event.{name}`?"),
            Some(choice) => format!("did you mean `{choice}`?"),
            None => format!(r#"a field of the body is `event.data.{name}`, and text is "{name}""#),
        };
        Err(self.problem(expr, format!("unknown name `{name}`")).hint(hint))
    }

    fn is_global(&self, expr: &IdedExpr, global: &str) -> bool {
        matches!(&expr.expr, Expr::Ident(name) if name == global)
            && self.variables.iter().all(|variable| variable.name != global)
    }

    fn index(&mut self, expr: &IdedExpr, operand: &IdedExpr, index: Node) -> Result<Node, Problem> {
        if let Node::Literal(Value::Text(field)) = &index
            && self.is_global(operand, "event")
        {
            return self.event_field(expr, field);
        }
        Ok(match (self.open_node(operand)?, index) {
            (Node::Data(mut path), Node::Literal(Value::Text(field))) => {
                path.push(field);
                Node::Data(path)
            }
            (Node::Headers, name) => Node::Header(name.into()),
            (operand, index) => Node::Index([self.close(operand), index].into()),
        })
    }

    fn event_field(&self, expr: &IdedExpr, field: &str) -> Result<Node, Problem> {
        match field {
            "name" => Ok(Node::Name),
            "data" => Ok(Node::Data(Vec::new())),
            "headers" => Ok(Node::Headers),
            "id" => Ok(Node::Id),
            "ts" => Ok(Node::Millis),
            "time" => Ok(Node::Time),
            _ => {
                let meant = closest(field, EVENT_FIELDS.iter().copied());
                let meant = meant.map_or_else(|| format!("data.{field}"), String::from);
                let problem = self.problem(expr, format!("an event has no `{field}`"));
                Err(problem.hint(format!("did you mean `event.{meant}`?")))
            }
        }
    }

    fn call(&mut self, expr: &IdedExpr, call: &CallExpr) -> Result<Node, Problem> {
        let (name, receiver) = match call.target.as_deref() {
            Some(target) if self.is_global(target, "math") => {
                (format!("math.{}", call.func_name), None)
            }
            receiver => (call.func_name.clone(), receiver),
        };
        let args = Vec::from_iter(receiver.into_iter().chain(&call.args));
        Ok(match (name.as_str(), args.as_slice()) {
            (op::INDEX | op::OPT_INDEX | op::OPT_SELECT, &[operand, index]) => {
                let index = self.node(index)?;
                self.index(expr, operand, index)?
            }
            (op::CONDITIONAL, &[test, yes, no]) => Node::Conditional(self.nodes([test, yes, no])?),
            (op::LOGICAL_AND, &[left, right]) => Node::And(self.nodes([left, right])?),
            (op::LOGICAL_OR, &[left, right]) if self.purpose == Purpose::Key => {
                Node::FirstPresent(self.nodes([left, right])?)
            }
            (op::LOGICAL_OR, &[left, right]) => Node::Or(self.nodes([left, right])?),
            (op::LOGICAL_NOT, &[operand]) => Node::Not(self.node(operand)?.into()),
            (op::NEGATE, &[operand]) => {
                let operands = [Node::Literal(Value::Int(0)), self.node(operand)?];
                Node::Binary(Operator::Subtract, operands.into())
            }
            (op::IN, &[item, container]) => match *self.nodes([item, container])? {
                [name, Node::Headers] => Node::Has(Node::Header(name.into()).into()),
                operands => Node::Binary(Operator::In, operands.into()),
            },
            (op::ADD, &[left, right]) if self.purpose == Purpose::Key => {
                Node::Binary(Operator::Join, self.nodes([left, right])?)
            }
            (op::DIVIDE, &[left, right]) if is_integer(expr) => {
                Node::Binary(Operator::Quotient, self.nodes([left, right])?)
            }
            (name, &[left, right]) if let Some(operator) = Operator::named(name) => {
                self.binary(operator, left, right)?
            }
            ("has" | "hasValue", &[path]) => match self.node(path)? {
                // `event.id` and `event.name` are never missing, only empty.
                text @ (Node::Id | Node::Name) => {
                    Node::Binary(Operator::NotEqual, [text, Node::Literal(Value::text(""))].into())
                }
                path => Node::Has(path.into()),
            },
            ("orValue", &[path, default]) => Node::OrValue(self.nodes([path, default])?),
            ("matches", &[text, pattern]) => {
                Node::Matches(self.node(text)?.into(), self.pattern(pattern)?)
            }
            ("all", &[range, x, body]) => self.repeat(Loop::All, range, x, body)?,
            ("exists", &[range, x, body]) => self.repeat(Loop::Exists, range, x, body)?,
            ("exists_one" | "existsOne", &[range, x, body]) => {
                self.repeat(Loop::ExistsOne, range, x, body)?
            }
            ("filter", &[range, x, body]) => self.repeat(Loop::Filter, range, x, body)?,
            ("map", &[range, x, body]) => self.repeat(Loop::Map, range, x, body)?,
            ("map", &[range, x, test, body]) => {
                let kept = self.repeat(Loop::Filter, range, x, test)?;
                self.loop_over(Loop::Map, kept, x, body)?
            }
            (name, args) if let Some(builtin) = Builtin::named(name, args.len()) => {
                Node::Call(builtin, self.list(args.iter().copied())?)
            }
            (name, _) => return Err(self.bad_call(expr, name)),
        })
    }

    fn binary(
        &mut self,
        operator: Operator,
        left: &IdedExpr,
        right: &IdedExpr,
    ) -> Result<Node, Problem> {
        // Names of types are known only beside `==` and `!=`, so `key = "list"` is still a mistake.
        let compares = matches!(operator, Operator::Equal | Operator::NotEqual);
        let mut operand = |expr: &IdedExpr| match &expr.expr {
            Expr::Ident(name)
                if compares
                    && self.is_global(expr, name)
                    && let Some(kind) = type_named(name) =>
            {
                Ok(Node::Literal(Value::text(kind)))
            }
            _ => self.node(expr),
        };
        Ok(Node::Binary(operator, [operand(left)?, operand(right)?].into()))
    }

    fn bad_call(&self, expr: &IdedExpr, name: &str) -> Problem {
        let usages = || FORMS.iter().copied().chain(Builtin::usages());
        if let Some((_, usage)) = usages().find(|(known, _)| *known == name) {
            let problem = self.problem(expr, format!("wrong number of arguments for `{name}`"));
            return problem.hint(format!("write {usage}"));
        }
        let names = Vec::from_iter(usages().map(|(name, _)| name));
        let problem = self.problem(expr, format!("unknown function `{name}`"));
        match name {
            "len" | "length" | "count" => problem.hint("did you mean `size`?"),
            "lower" | "toLowerCase" => problem.hint("did you mean `lowerAscii`?"),
            "max" | "min" | "ceil" | "floor" | "round" | "abs" => problem.hint(
                "use math.greatest, math.least, math.ceil, math.floor, math.round or math.abs",
            ),
            _ => problem.suggest(name, &names),
        }
    }

    fn repeat(
        &mut self,
        kind: Loop,
        range: &IdedExpr,
        x: &IdedExpr,
        body: &IdedExpr,
    ) -> Result<Node, Problem> {
        let range = self.node(range)?;
        self.loop_over(kind, range, x, body)
    }

    fn loop_over(
        &mut self,
        kind: Loop,
        range: Node,
        variable: &IdedExpr,
        body: &IdedExpr,
    ) -> Result<Node, Problem> {
        let Expr::Ident(name) = &variable.expr else {
            let problem = self.problem(variable, "a loop's first argument names its variable");
            return Err(problem.hint("write event.data.items.exists(x, x > 5)"));
        };
        let path = range.fields().first().map(|field| format!("{field}[*]").into());
        self.variables.push(Variable { name: name.clone(), path });
        let body = self.node(body);
        self.variables.pop();
        Ok(Node::Loop(kind, [range, body?].into()))
    }

    fn pattern(&mut self, expr: &IdedExpr) -> Result<Pattern, Problem> {
        let Node::Literal(Value::Text(source)) = self.node(expr)? else {
            let problem = self.problem(expr, "the pattern of `matches` must be text in quotes");
            return Err(problem.hint("to search for a value from the event, use `contains`"));
        };
        self.needs.patterns += 1;
        if self.needs.patterns > MAX_PATTERNS {
            let problem =
                self.problem(expr, format!("there are more than {MAX_PATTERNS} patterns"));
            return Err(
                problem.hint("use `startsWith`, `endsWith` or `contains` where they will do")
            );
        }
        Pattern::compile(&source).map_err(|cause| {
            self.problem(expr, format!("invalid pattern: {cause}"))
                .hint("patterns use RE2's syntax; \\w takes far less room than \\pL")
        })
    }
}
