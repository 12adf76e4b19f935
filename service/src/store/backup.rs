//! A checked copy of a database that may be in use.

use std::{
    fs::File,
    os::unix::fs::{MetadataExt, fchown},
    path::Path,
};

use anyhow::{Context, ensure};
use sqlx::{ConnectOptions, Connection, SqliteConnection, sqlite::SqliteConnectOptions};

/// Copies `database` to `target`, which appears only once it is whole, and is never overwritten.
/// Returns the number of rounds in the copy.
pub async fn backup(database: &Path, target: &Path) -> anyhow::Result<u64> {
    ensure!(
        database.is_file(),
        "there is no such file; name it with --database"
    );
    ensure!(!target.exists(), "{} exists already", target.display());
    let target = std::path::absolute(target)?;
    let folder = target.parent().context("the copy needs a file name")?;
    let copy = tempfile::Builder::new()
        .prefix(".chronoloc-backup-")
        .tempfile_in(folder)
        .with_context(|| format!("cannot write in {}", folder.display()))?;

    let mut source = open(database).await?;
    sqlx::query("VACUUM INTO ?")
        .bind(
            copy.path()
                .to_str()
                .context("the folder's name is not UTF-8")?,
        )
        .execute(&mut source)
        .await?;
    source.close().await?;

    let mut check = open(copy.path()).await?;
    let verdict: String = sqlx::query_scalar("PRAGMA integrity_check")
        .fetch_one(&mut check)
        .await?;
    ensure!(verdict == "ok", "the copy is damaged: {verdict}");
    let rounds = sqlx::query_scalar("SELECT count(*) FROM rounds")
        .fetch_one(&mut check)
        .await
        .context("it is not a Chronoloc database")?;
    check.close().await?;

    // A copy that root takes belongs to the service, as the database does, so that it can be put
    // back. Another user cannot give a file away, nor can a FAT disk record its owner.
    let original = database.metadata()?;
    let _ = fchown(copy.as_file(), Some(original.uid()), Some(original.gid()));
    // VACUUM INTO does not sync, and a rename is durable only once its folder is.
    copy.as_file().sync_all()?;
    copy.persist_noclobber(&target)?;
    File::open(folder)?.sync_all()?;
    Ok(rounds)
}

async fn open(path: &Path) -> sqlx::Result<SqliteConnection> {
    let options = SqliteConnectOptions::new().filename(path).read_only(true);
    options.disable_statement_logging().connect().await
}
