//! Finds the cases in files, folders, campaigns and findings.

use super::table::{self, Arguments};
use crate::compiler::Argument;
use crate::source::{Source, language_of};
use anyhow::{Context, Result, ensure};
use cmmfuzz_corpus::{KNOWN_FILES, Sample, Status, is_campaign, load, open_finding, stored_hardware};
use cmmfuzz_model::{Environment, Hardware, Kind, Model, Place};
use cmmfuzz_reports::printable;
use cmmfuzz_tracer::Target;
use std::collections::HashSet;
use std::path::{Path, PathBuf};

/// A program, and all that it needs to be checked except a compiler.
pub struct Case {
    pub name: String,
    pub source: Source,
    pub flags: Vec<String>,
    pub arguments: Arguments,
    /// The one in which a finding was found.
    pub environment: Option<Environment<Place>>,
    /// A finding that is marked known.
    pub is_known: bool,
}

impl Case {
    /// A program of the file at `path` and the `others`.
    fn plain(path: &Path, others: &[PathBuf]) -> Result<Self> {
        let source = Source::open_all(&[&[path.into()], others].concat())?;
        source.recorded_environments()?;
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self {
            name,
            source,
            flags: Vec::new(),
            arguments: Arguments::default(),
            environment: None,
            is_known: false,
        })
    }

    fn finding(id: &str, path: &Path, sample: &Sample, is_known: bool, hardware: Option<Hardware>) -> Result<Self> {
        let finding = &sample.finding;
        let arguments = Arguments {
            reference: sample.reference.clone(),
            // A crash belongs to no function.
            entry: Vec::from_iter((finding.kind != Kind::CompilerCrash).then(|| finding.entry.clone())),
            model: Some(finding.model).filter(|&model| model != Model::default()),
            hardware,
            ..Arguments::default()
        };
        let (flags, environment) = (table::flags_of(&sample.compiler.command)?, Some(finding.environment.clone()));
        Ok(Self { name: id.into(), flags, arguments, environment, is_known, ..Self::plain(path, &[])? })
    }

    /// The only one that it is for, if its flags name one.
    pub fn target(&self) -> Option<Target> {
        let command = crate::compiler::Arguments::parse(&[&["cc".into()], &self.flags[..]].concat());
        Target::of_triple(command.list.iter().rev().find_map(Argument::triple)?)
    }

    /// Its flags and arguments, as they would be typed.
    pub fn label(&self) -> String {
        crate::compiler::spelled(&Vec::from_iter(self.flags.iter().cloned().chain(self.arguments.words())))
    }
}

/// The programs that are built in, unpacked into `folder`.
pub fn known(folder: &Path) -> Result<Vec<Case>> {
    for (name, text) in KNOWN_FILES {
        std::fs::write(folder.join(name), text).with_context(|| format!("cannot write to {}", folder.display()))?;
    }
    let mut cases = under(&[folder.into()])?;
    cases.iter_mut().for_each(|case| case.source.name = format!("known/{}", case.name));
    Ok(cases)
}

/// The one case whose files are `paths`.
pub fn together(paths: &[PathBuf]) -> Result<Vec<Case>> {
    let (first, others) = paths.split_first().context("a program needs a file")?;
    let files = others.iter().map(|path| path.file_name().unwrap_or_default().to_string_lossy().into_owned()).collect();
    Ok(vec![Case { arguments: Arguments { files, ..Arguments::default() }, ..Case::plain(first, others)? }])
}

/// Each case once, however many paths lead to it. A campaign that found nothing has none.
pub fn under(paths: &[PathBuf]) -> Result<Vec<Case>> {
    let mut search = Search::default();
    for path in paths {
        let before = search.hits;
        search.visit(path)?;
        ensure!(search.hits > before, "{} holds no C or C++ file and no campaign", path.display());
    }
    Ok(search.cases)
}

#[derive(Default)]
struct Search {
    cases: Vec<Case>,
    seen: HashSet<(PathBuf, String)>,
    /// Files that a table names, which are not also cases without flags.
    listed: HashSet<PathBuf>,
    /// Cases and campaigns met, repeats included.
    hits: usize,
}

fn real(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

impl Search {
    fn add(&mut self, path: &Path, case: Case) {
        self.hits += 1;
        if self.seen.insert((real(path), case.label())) {
            self.cases.push(case);
        }
    }

    fn visit(&mut self, path: &Path) -> Result<()> {
        if is_campaign(path) {
            return self.campaign(path);
        }
        if let Some(found) = open_finding(path)? {
            let snapshot = found.campaign.as_deref().map(load).transpose()?;
            let is_known = snapshot.is_some_and(|it| it.find(&found.id).is_ok_and(|it| it.status == Status::Known));
            let hardware = found.campaign.as_deref().and_then(stored_hardware);
            let shown = relative(&found.source_path);
            self.add(shown, Case::finding(&found.id, shown, &found.sample, is_known, hardware)?);
        } else if path.is_dir() {
            self.folder(path)?;
        } else {
            self.add(path, Case::plain(path, &[])?);
        }
        Ok(())
    }

    fn campaign(&mut self, folder: &Path) -> Result<()> {
        let (snapshot, hardware) = (load(folder)?, stored_hardware(folder));
        self.hits += 1;
        for damage in &snapshot.damaged {
            eprintln!("warning: {}", printable(&damage.to_string()));
        }
        let mut groups: Vec<_> = snapshot.findings.iter().filter(|group| group.status != Status::Invalid).collect();
        groups.sort_by_key(|group| &group.id);
        for group in groups {
            let (stored, is_known) = (&group.samples[0], group.status == Status::Known);
            let path = folder.join(stored.source_path());
            self.add(&path, Case::finding(&group.id, &path, &stored.sample, is_known, hardware)?);
        }
        Ok(())
    }

    fn folder(&mut self, folder: &Path) -> Result<()> {
        let table = folder.join(table::NAME);
        for row in if table.exists() { table::read(&table)? } else { Vec::new() } {
            let path = folder.join(&row.file);
            let others: Vec<_> = row.arguments.files.iter().map(|file| folder.join(file)).collect();
            let plain =
                Case::plain(&path, &others).with_context(|| format!("{} names `{}`", table.display(), row.file))?;
            self.listed.extend(others.iter().chain([&path]).map(|file| real(file)));
            self.add(&path, Case { flags: row.flags, arguments: row.arguments, ..plain });
        }
        let entries = folder.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
        let mut entries = entries.with_context(|| format!("cannot read {}", folder.display()))?;
        entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
        entries.sort_by_key(std::fs::DirEntry::file_name);
        for entry in entries {
            let path = entry.path();
            // A link to a folder is not followed, since it may lead in a circle.
            let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
            if is_folder || (language_of(&path).is_some() && path.is_file() && !self.listed.contains(&real(&path))) {
                self.visit(&path)?;
            }
        }
        Ok(())
    }
}

/// Keeps the name of the working directory out of reports.
fn relative(path: &Path) -> &Path {
    std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok()).unwrap_or(path)
}
