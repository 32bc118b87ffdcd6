//! Mounting the filesystem that the requests on files work in.

use alloc::format;

use quod_storage::{Access, MountOptions};

use crate::{
    error::{Error, Result},
    protocol::{Source, Volume},
    source::Unanswered,
    worker::Worker,
};

impl Worker {
    pub async fn mount(&mut self, source: &Source, volume: &Volume) -> Result {
        self.disk(&source.disk).await?;
        let access = match volume.writable {
            true => Access::Write,
            false => Access::Read,
        };
        let options = MountOptions::new(access)
            .system(true)
            .largest(true)
            .raw(source.raw);
        let options = options
            .partition(volume.partition)
            .volume(volume.logical.clone())
            .no_recovery(volume.no_recovery);
        let unanswered = Unanswered::watch(&self.storage, source);
        let mounted = self.storage.mount_with(&source.disk, "/", &options).await;
        let mount = unanswered.explain(mounted).map_err(|error| match error {
            Error::Storage(error)
                if matches!(*error, quod_storage::Error::WhichPartition { .. }) =>
            {
                Error::Other(format!(
                    "{error}; --partition NUMBER or --volume NAME names one"
                ))
            }
            error => error,
        })?;
        for note in mount.notes() {
            self.link.note(note).await?;
        }
        Ok(())
    }
}
