//! Joins rustdoc's JSON for several crates into that of one crate, with a module for each.
//!
//! cargo-semver-checks does not follow a re-export into another crate. Alone, it would report a
//! type as removed when the type has only moved, and would miss what then changes in it.

use std::collections::HashMap;

use anyhow::{Context, Result};
use serde_json::{Map, Value, json};

/// The keys under which the format keeps an item's id, or a list of them.
const ID_KEYS: [&str; 7] = [
    "id",
    "items",
    "impls",
    "implementations",
    "fields",
    "variants",
    "tuple",
];

/// The `crate_id` of the joined crate, and the one that stands for every other crate.
const OURS: u64 = 0;
const FOREIGN: u64 = 1;

/// Gives each item one id, whichever crate's JSON mentions it.
#[derive(Default)]
struct Ids(HashMap<String, u64>);

impl Ids {
    fn of(&mut self, krate: &Value, id: u64) -> u64 {
        let summary = &krate["paths"][id.to_string()];
        // An item with no path, such as an impl, is only known to its own crate.
        let key = match summary["path"].is_null() {
            true => format!("{} {id}", krate["index"][krate["root"].to_string()]["name"]),
            false => format!("{} {}", summary["kind"], summary["path"]),
        };
        // Id 0 is left for the new root.
        let next = self.0.len() as u64 + 1;
        *self.0.entry(key).or_insert(next)
    }

    fn renumber(&mut self, krate: &Value, value: &mut Value, is_id: bool) {
        match value {
            Value::Number(number) if is_id => {
                *value = json!(number.as_u64().map(|id| self.of(krate, id)));
            }
            Value::Array(list) => {
                for value in list {
                    self.renumber(krate, value, is_id);
                }
            }
            Value::Object(object) => {
                for (key, value) in object {
                    self.renumber(krate, value, ID_KEYS.contains(&key.as_str()));
                }
            }
            _ => {}
        }
    }
}

/// The JSON of a crate whose modules are `crates`.
pub fn merge(crates: &[Value]) -> Result<Value> {
    let (mut ids, mut index, mut paths) = (Ids::default(), Map::new(), Map::new());
    let mut modules = Vec::new();
    for krate in crates {
        let table = |name| krate[name].as_object().context("rustdoc's format is new");
        for item in table("index")?.values() {
            if item["crate_id"] != OURS {
                continue;
            }
            let is_root = item["id"] == krate["root"];
            let mut item = item.clone();
            item["links"] = json!({});
            ids.renumber(krate, &mut item, false);
            if is_root {
                item["inner"]["module"]["is_crate"] = json!(false);
                modules.push(item["id"].clone());
            }
            index.insert(item["id"].to_string(), item);
        }
        for (id, summary) in table("paths")? {
            paths.insert(ids.of(krate, id.parse()?).to_string(), summary.clone());
        }
    }
    for (id, summary) in &mut paths {
        summary["crate_id"] = json!(if index.contains_key(id) {
            OURS
        } else {
            FOREIGN
        });
    }

    let first = crates.first().context("the workspace has no library")?;
    let mut root = first["index"][first["root"].to_string()].clone();
    root["id"] = json!(0);
    root["name"] = json!("workspace");
    root["links"] = json!({});
    root["inner"]["module"]["items"] = json!(modules);
    index.insert("0".into(), root);
    let mut merged = first.clone();
    merged["root"] = json!(0);
    merged["index"] = index.into();
    merged["paths"] = paths.into();
    Ok(merged)
}
