//! Extracting an archive into a filesystem.

use alloc::boxed::Box;
use alloc::string::ToString;

use embedded_io_async::Read;

use super::error::{Error, Result};
use super::reader::Reader;
use crate::{Capability, Member, Report, Restorer, Warning};

/// Restores the rest of an archive. The restorer's top is a directory, which is made if it is
/// missing. After an error, the members that were finished stay.
///
/// As GNU tar does, it goes on past a member that is damaged or cannot be placed, and then fails
/// with [`Error::Incomplete`].
pub async fn extract<R: Read>(
    reader: &mut Reader<R>,
    mut restorer: Restorer<'_>,
) -> Result<Report, R::Error> {
    let extracted = restore_all(reader, &mut restorer).await;
    let finished = restorer.finish().await;
    match (extracted?, finished?) {
        (None, report) => Ok(report),
        (Some(first), report) => Err(Error::Incomplete {
            first,
            report: Box::new(report),
        }),
    }
}

/// Returns why the first member was left out, if any was.
async fn restore_all<R: Read>(
    reader: &mut Reader<R>,
    restorer: &mut Restorer<'_>,
) -> Result<Option<Box<Error<R::Error>>>, R::Error> {
    restorer.open_top().await?;
    let mut first = None;
    loop {
        let next = reader.next().await;
        let member = next.as_ref().ok().and_then(Option::as_ref);
        let (path, report) = (member.map(|it| &it.path[..]), &mut restorer.report);
        for warning in reader.warnings() {
            (report.copied).lose(Capability::Attributes, *warning == Warning::TextAcl);
            report.warn(path.unwrap_or_default(), warning.clone());
        }
        let (own_path, error) = match next {
            Ok(None) => return Ok(first),
            Ok(Some(member)) => match restore(reader, restorer, &member).await {
                Ok(()) => continue,
                Err(error) => (member.path, error),
            },
            Err(error) => (Default::default(), error),
        };
        let (path, cause) = match &error {
            Error::BadMember { path, problem, .. } => (path, problem.to_string()),
            Error::File(it) if spares_others(&it.error) => (&own_path, it.error.to_string()),
            _ => return Err(error),
        };
        restorer.report.copied.skipped += 1;
        restorer.report.warn(path, Warning::LeftOut(cause));
        first.get_or_insert(Box::new(error));
    }
}

async fn restore<R: Read>(
    reader: &mut Reader<R>,
    restorer: &mut Restorer<'_>,
    member: &Member,
) -> Result<(), R::Error> {
    if let Some(mut file) = restorer.add(member).await? {
        while let Some((offset, bytes)) = reader.data().await? {
            file.write_at(offset, bytes).await?;
        }
        file.finish().await?;
    }
    Ok(())
}

/// Whether `error` is about one member and its place, and not about the whole filesystem.
fn spares_others(error: &crate::Error) -> bool {
    use crate::Error::{
        Busy, FileTooLarge, InvalidInput, InvalidPath, IsADirectory, LinkLoop, NameTooLong,
        NotADirectory, NotEmpty, PathTooLong, Protected, TooManyLinks,
    };
    matches!(
        error,
        Busy | FileTooLarge
            | InvalidInput(_)
            | InvalidPath(_)
            | IsADirectory
            | LinkLoop
            | NameTooLong
            | NotADirectory
            | NotEmpty
            | PathTooLong
            | Protected
            | TooManyLinks
    )
}
