//! Commands that talk to pvSCSI units directly.

use alloc::{
    format,
    string::{String, ToString},
    vec,
    vec::Vec,
};

use quod_scsifront::{Lun, Payload, scsi::Cdb};
use quod_storage::{About, Access, Device, DiskState};

use crate::{
    Shell,
    error::{Error, Result, Usage},
    syntax::Arguments,
};

const MAX_REPLY: u64 = 64 << 10;

pub async fn list(shell: &Shell, arguments: Arguments) -> Result {
    arguments.finish()?;
    let mut rows = vec![["ADDRESS", "VENDOR", "PRODUCT", "STATE"].map(String::from)];
    for lun in units(shell).await? {
        let names = lun
            .inquiry()
            .map(|inquiry| (inquiry.vendor, inquiry.product));
        let (vendor, product) = names.unwrap_or_default();
        let state = lun
            .check()
            .map_or_else(|error| error.to_string(), |()| "ready".into());
        rows.push([lun.address().to_string(), vendor, product, state]);
    }
    shell.print_table(&rows, &[]);
    Ok(())
}

pub async fn send(shell: &Shell, mut arguments: Arguments) -> Result {
    let (wanted, given) = (arguments.option("--in")?, arguments.option("--out")?);
    let patience = arguments.option("--abort-after")?;
    let patience = patience
        .map(|word| Arguments::to_seconds("--abort-after", word))
        .transpose()?;
    let (name, cdb) = (arguments.word("UNIT")?, arguments.last("CDB")?);
    let cdb = from_hex(&cdb)
        .and_then(|bytes| Cdb::new(&bytes))
        .ok_or_else(|| Usage::invalid("CDB", cdb, "6 to 16 bytes in hexadecimal"))?;
    let (mut bytes, reads) = match (wanted, given) {
        (Some(_), Some(_)) => return Err(Usage::Unexpected("--out".into()).into()),
        (Some(length), None) => match Arguments::to_size("--in", length.clone())? {
            length @ ..=MAX_REPLY => (vec![0; length as usize], true),
            _ => return Err(Usage::invalid("--in", length, "at most 64k")),
        },
        (None, given) => {
            let given = given.unwrap_or_default();
            (
                from_hex(&given)
                    .ok_or_else(|| Usage::invalid("--out", given, "bytes in hexadecimal"))?,
                false,
            )
        }
    };

    let lun = find(shell, &name).await?;
    let _writer = match reads || bytes.is_empty() {
        true => None,
        false => claim(shell, &lun).await?,
    };
    let payload = if reads {
        Payload::FromDevice(&mut bytes)
    } else {
        Payload::ToDevice(&bytes)
    };
    let impatience = async {
        match patience {
            Some(span) => shell.storage.runtime().sleep(span).await,
            None => core::future::pending().await,
        }
    };
    let outcome = shell
        .terminal
        .interruptible(lun.execute_or_abort(cdb, payload, impatience))
        .await?;
    let moved = outcome.map_err(quod_block::Error::from).about(&name)?;
    shell.print(format_args!("transferred: {moved}"));
    for (row, bytes) in bytes[..moved].chunks(16).enumerate().filter(|_| reads) {
        let hex = String::from_iter(bytes.iter().map(|byte| format!(" {byte:02x}")));
        shell.print(format_args!("{:04x} {hex}", row * 16));
    }
    Ok(())
}

pub async fn reset(shell: &Shell, arguments: Arguments) -> Result {
    let name = arguments.last("UNIT")?;
    let outcome = find(shell, &name).await?.reset().await;
    Ok(outcome.map_err(quod_block::Error::from).about(&name)?)
}

async fn units(shell: &Shell) -> Result<Vec<Lun>> {
    shell.terminal.interruptible(shell.storage.settle()).await?;
    Ok(shell.machine.scsi_units())
}

/// The unit with this address, or whose disk has this name.
async fn find(shell: &Shell, name: &str) -> Result<Lun> {
    let device = match name.contains(':') {
        true => None,
        false => Some(shell.device(name, Access::Read).await?),
    };
    let is_meant = |lun: &Lun| match &device {
        Some(device) => device.disk() == lun.disk(),
        None => lun.address().to_string() == name,
    };
    let lun = units(shell).await?.into_iter().find(is_meant);
    lun.ok_or_else(|| Error::NotScsi(name.into()))
}

/// Becomes the writer of the unit's disk, if it has one that can be written.
async fn claim(shell: &Shell, lun: &Lun) -> Result<Option<Device>> {
    for (name, state) in shell.storage.disks() {
        if state == DiskState::Ready {
            let device = shell.device(&name, Access::Read).await?;
            if device.disk() == lun.disk() && !device.is_read_only() {
                return Ok(Some(shell.device(&name, Access::Write).await?));
            }
        }
    }
    Ok(None)
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<_> = text
        .chars()
        .filter(|c| *c != ' ')
        .map(|c| c.to_digit(16))
        .collect::<Option<_>>()?;
    let (pairs, []) = digits.as_chunks() else {
        return None;
    };
    Some(
        pairs
            .iter()
            .map(|[high, low]| (high << 4 | low) as u8)
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use super::from_hex;

    #[test]
    fn hexadecimal_comes_in_whole_bytes() {
        assert_eq!(from_hex("12 0aFF").unwrap(), [0x12, 0x0a, 0xff]);
        assert_eq!(
            [from_hex("120"), from_hex("0x12"), from_hex("é1")],
            [None, None, None]
        );
    }
}
