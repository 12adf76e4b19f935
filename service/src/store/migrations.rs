//! The SQL files that make each database's tables.

use anyhow::{Context, ensure};
use include_dir::{Dir, File, include_dir};
use sqlx::{
    SqlSafeStr,
    migrate::{Migration, MigrationType, Migrator},
};

// A link to the workspace's folder, which `cargo package` replaces with its files. sqlx's own
// migrator runs them. `sqlx::migrate!` would only list them, and its macro crate would have every
// cold build compile SQLite, sqlx and tokio a second time, for the host.
static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/migrations");

/// Gives the version of a database whose migrations were run.
pub(super) const NEWEST: &str = "SELECT max(version) FROM _sqlx_migrations";

/// Whether a database with these tables is ours, and not empty. Any other is an error.
pub(super) fn were_run(tables: &[String]) -> anyhow::Result<bool> {
    let is_ours = tables.iter().any(|name| name == "_sqlx_migrations");
    ensure!(
        is_ours || tables.is_empty(),
        "it is another program's database"
    );
    Ok(is_ours)
}

pub(super) fn of_sqlite(version: Option<i64>) -> anyhow::Result<Migrator> {
    migrator(&MIGRATIONS, version)
}

pub(super) fn of_postgres(version: Option<i64>) -> anyhow::Result<Migrator> {
    let folder = MIGRATIONS.get_dir("postgres");
    migrator(folder.context("the program lacks its migrations")?, version)
}

fn migrator(folder: &'static Dir, version: Option<i64>) -> anyhow::Result<Migrator> {
    let migrations: Vec<_> = folder.files().filter_map(migration).collect();
    ensure!(
        version <= migrations.iter().map(|migration| migration.version).max(),
        "a later release of Chronoloc wrote it; run that release, or restore a backup"
    );
    Ok(Migrator::with_migrations(migrations))
}

fn migration(file: &'static File) -> Option<Migration> {
    let name = file.path().file_name()?.to_str()?;
    let (version, name) = name.strip_suffix(".sql")?.split_once('_')?;
    let (kind, sql) = (MigrationType::Simple, file.contents_utf8()?.into_sql_str());
    let version = version.parse().ok()?;
    Some(Migration::new(version, name.into(), kind, sql, false))
}
