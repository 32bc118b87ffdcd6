//! Reading and writing a device's directory, as both of its ends do.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use crate::abi::DOMID_FIRST_RESERVED;
use crate::{DomainId, Error, Refusal, State, Tree, Value, Xen};

/// A boxed future, so that its code is compiled once and not into each caller. The functions that
/// return one are `#[inline]`, so that it is compiled in the caller's crate, along with the rest of
/// its xenstore code.
type Boxed<'a, T> = quod_runtime::Boxed<'a, Result<T, Error>>;

/// The other end's directory and domain, from the two keys that name them.
pub async fn other_end(
    xen: &Xen,
    directory: &str,
    keys: [&str; 2],
) -> Result<(String, DomainId), Error> {
    let [path, id] = to_array(read_keys(xen, directory, &keys).await?);
    let text = path.text().filter(|path| is_path(path));
    let text = text.ok_or_else(|| path.invalid("a path"))?;
    match id.required()? {
        domain @ ..DOMID_FIRST_RESERVED => Ok((text.to_string(), DomainId(domain))),
        _ => Err(id.invalid("a domain")),
    }
}

pub async fn state_in(xen: &Xen, directory: &str) -> Result<State, Error> {
    match read_keys(xen, directory, &["state"]).await {
        Ok(values) => State::try_from(&values[0]),
        // Once the other end has been removed, its path lies under a directory that we may not
        // read. Xenstore then answers "permission denied" and not "not found".
        Err(error) if error.refusal() == Some(Refusal::Denied) => Ok(State::Unknown),
        Err(error) => Err(error),
    }
}

/// Writes keys and the state as one change, or fails with [`Error::Removed`] rather than make the
/// directory again.
#[inline]
pub fn publish<'a>(
    xen: &'a Xen,
    directory: &'a str,
    keys: &[(String, String)],
    state: State,
) -> Boxed<'a, ()> {
    let state_path = format!("{directory}/state");
    let mut entries: Vec<_> = keys
        .iter()
        .map(|(key, value)| (format!("{directory}/{key}"), value.clone()))
        .collect();
    entries.push((state_path.clone(), (state as u32).to_string()));
    Box::pin(async move {
        let change = async |tree: &Tree| {
            let present = tree.write_many_after_reading(&state_path, &entries).await?;
            present.then_some(()).ok_or_else(|| Error::Removed {
                device: directory.into(),
            })
        };
        xen.store().transaction(change).await
    })
}

#[inline]
pub fn read_keys<'a>(xen: &'a Xen, directory: &str, keys: &[&str]) -> Boxed<'a, Vec<Value>> {
    let paths = Vec::from_iter(keys.iter().map(|key| format!("{directory}/{key}")));
    Box::pin(async move {
        let texts = xen.store().read_many(&paths).await?;
        let values = paths.into_iter().zip(texts);
        Ok(values.map(|(path, text)| Value { path, text }).collect())
    })
}

pub fn to_array<const N: usize>(values: Vec<Value>) -> [Value; N] {
    values
        .try_into()
        .unwrap_or_else(|_| unreachable!("each key gives one value"))
}

fn is_path(text: &str) -> bool {
    !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-/_@".contains(&byte))
}
