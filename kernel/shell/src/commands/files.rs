//! Commands that make and remove files, directories and links, and move among them.

use quod_fs::OpenOptions;
use quod_storage::{
    About,
    path::{display, normalize, split_last},
};

use super::copy::{destination, goes_inside};
use crate::{
    error::{Error, Result, Usage},
    shell::Shell,
    syntax::Arguments,
};

pub async fn cd(shell: &Shell, mut arguments: Arguments) -> Result {
    let word = arguments.optional_word()?;
    arguments.finish()?;
    let path = match word {
        Some(word) => normalize(&shell.only_path(&word).await?)?,
        None => b"/".into(),
    };
    if path != b"/" && !shell.leads_to_mount(&path) {
        let metadata = shell.interruptible(shell.storage.metadata(&path)).await?;
        if !metadata.is_dir() {
            return Err(Error::NotADirectory(display(&path)));
        }
    }
    shell.directory.replace(Some(path));
    Ok(())
}

pub async fn pwd(shell: &Shell, arguments: Arguments) -> Result {
    arguments.finish()?;
    shell.print(format_args!("{}", display(&shell.current_directory())));
    Ok(())
}

pub async fn write(shell: &Shell, mut arguments: Arguments) -> Result {
    let path = shell.path(&arguments.word("PATH")?);
    if arguments.is_empty() {
        return Err(Usage::Missing("TEXT").into());
    }
    // Not interruptible: that could leave the file emptied and not yet written.
    let options = OpenOptions::new().create(true).truncate(true);
    let file = shell.storage.open_with(&path[..], options).await?;
    let written = file
        .write_at(0, arguments.rest().join(" ").as_bytes())
        .await;
    Ok(written.about(&display(&path))?)
}

pub async fn mkdir(shell: &Shell, mut arguments: Arguments) -> Result {
    let parents = arguments.flag("-p");
    for word in arguments.words("PATH")? {
        let path = shell.path(&word.text);
        match parents {
            true => shell.storage.create_dir_all(&path[..]).await?,
            false => shell.storage.create_dir(&path).await?,
        }
    }
    Ok(())
}

pub async fn rm(shell: &Shell, mut arguments: Arguments) -> Result {
    let letters = arguments.letters("frR");
    let (is_recursive, storage) = (letters.contains(['r', 'R']), &shell.storage);
    for path in shell.paths(&arguments.words("PATH")?).await? {
        shell.checkpoint().await?;
        let path = path.as_slice();
        // A slip such as `rm -r .. /x` for `rm -r ../x` would cost a whole tree.
        if is_recursive && matches!(split_last(path).1, b"." | b"..") {
            return Err(Usage::invalid("PATH", display(path), "a name, not . or .."));
        }
        let remove = async {
            match storage.symlink_metadata(path).await {
                Err(error) if error.is_not_found() && letters.contains('f') => Ok(()),
                Err(error) => Err(error),
                Ok(metadata) if !metadata.is_dir() => storage.remove_file(path).await,
                Ok(_) if is_recursive => storage.remove_dir_all(path).await,
                Ok(_) => storage.remove_dir(path).await,
            }
        };
        shell.interruptible(remove).await?;
    }
    Ok(())
}

pub async fn ln(shell: &Shell, mut arguments: Arguments) -> Result {
    let is_symbolic = arguments.flag("-s");
    let target = arguments.optional_word()?.ok_or(Usage::Missing("TARGET"))?;
    let link = shell.path(&arguments.last("LINK")?);
    let target = match is_symbolic {
        true => target.text.into_bytes(),
        false => shell.only_path(&target).await?,
    };
    let link = destination(&target, &link, goes_inside(shell, &link, 1).await?);
    match is_symbolic {
        true => shell.storage.symlink(&target[..], &link[..]).await?,
        false => shell.storage.hard_link(&target[..], &link[..]).await?,
    }
    Ok(())
}
