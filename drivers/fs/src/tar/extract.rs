//! An archive that feeds a restorer.

use embedded_io_async::Read;

use super::error::Result;
use super::reader::Reader;
use crate::{Capability, Report, Restorer, Warning};

/// Restores the rest of an archive. The restorer's top is a directory, which is made if it is
/// missing. After an error, the members that were finished stay.
pub async fn extract<R: Read>(
    reader: &mut Reader<R>,
    mut restorer: Restorer<'_>,
) -> Result<Report, R::Error> {
    let extracted = restore_all(reader, &mut restorer).await;
    let finished = restorer.finish().await;
    extracted?;
    Ok(finished?)
}

async fn restore_all<R: Read>(
    reader: &mut Reader<R>,
    restorer: &mut Restorer<'_>,
) -> Result<(), R::Error> {
    restorer.open_top().await?;
    loop {
        let member = reader.next().await?;
        let (path, report) = (member.as_ref().map(|it| &it.path[..]), &mut restorer.report);
        for warning in reader.warnings() {
            (report.copied).lose(Capability::Attributes, *warning == Warning::TextAcl);
            report.warn(path.unwrap_or_default(), warning.clone());
        }
        let Some(member) = member else {
            return Ok(());
        };
        if let Some(mut file) = restorer.add(&member).await? {
            while let Some((offset, bytes)) = reader.data().await? {
                file.write_at(offset, bytes).await?;
            }
            file.finish().await?;
        }
    }
}
