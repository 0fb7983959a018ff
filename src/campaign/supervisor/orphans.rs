//! The compilers and tracees of a worker that was killed. They become this process's children, which lets it end them.

use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, waitpid};

pub struct Orphans {
    /// Children from before the campaign, such as a shell's `2> >(tee log)`. They are not ours to end.
    inherited: Vec<Pid>,
}

fn children() -> Vec<Pid> {
    let threads = std::fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    let lists: String = threads.filter_map(|it| std::fs::read_to_string(it.path().join("children")).ok()).collect();
    lists.split_whitespace().filter_map(|number| Pid::from_raw(number.parse().ok()?)).collect()
}

impl Orphans {
    pub fn adopt() -> Self {
        // Where this is refused, orphans run on until they finish or reach their limit of processor time.
        let _ = set_child_subreaper(Some(getpid()));
        Self { inherited: children() }
    }

    fn list(&self, workers: &[Pid]) -> Vec<Pid> {
        children().into_iter().filter(|child| !workers.contains(child) && !self.inherited.contains(child)).collect()
    }

    /// Clears away those that have ended.
    pub fn reap(&self, workers: &[Pid]) {
        self.list(workers).into_iter().for_each(|orphan| _ = waitpid(Some(orphan), WaitOptions::NOHANG));
    }

    /// Ends them all, one generation after another.
    pub fn kill(&self, workers: &[Pid]) {
        loop {
            let mut orphans = self.list(workers);
            orphans.retain(|&orphan| kill_process(orphan, Signal::KILL).is_ok());
            orphans.retain(|&orphan| waitpid(Some(orphan), WaitOptions::empty()).is_ok());
            if orphans.is_empty() {
                return;
            }
        }
    }
}
