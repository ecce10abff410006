//! Collects the figures, and writes them as Markdown.

use std::{fs, path::Path};

use anyhow::{Context, Result};

use crate::{Options, chart, system::MIB, wrk::Sample};

/// In `docs/performance.md`, the results lie between these lines.
const BEGIN: &str = "<!-- The benchmark writes from here… -->\n";
const END: &str = "<!-- …to here. -->";

/// How many times the peer's rate Keystead should reach: by itself, and on PostgreSQL.
#[derive(Clone, Copy)]
pub(crate) struct Goals(pub(crate) f64, pub(crate) Option<f64>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Keystead,
    /// Keystead on PostgreSQL.
    Cluster,
    Peer,
}

pub(crate) struct Report {
    setting: String,
    rates: Vec<Rate>,
    goals: Vec<[String; 4]>,
}

/// One kind of request, on each side that ran it.
struct Rate {
    name: &'static str,
    goals: Goals,
    samples: [Option<Sample>; 3],
}

/// One of Keystead's rates beside the peer's.
pub(crate) struct Comparison {
    pub(crate) name: String,
    goal: Option<f64>,
    ours: Sample,
    theirs: Option<Sample>,
}

impl Comparison {
    pub(crate) fn ratio(&self) -> Option<f64> {
        self.theirs.map(|theirs| self.ours.per_second / theirs.per_second)
    }

    fn is_met(&self) -> Option<bool> {
        Some(self.ratio()? >= self.goal?)
    }

    fn row(&self) -> [String; 9] {
        let both = |show: fn(Sample) -> String| match self.theirs {
            Some(theirs) => format!("{} ({})", show(self.ours), show(theirs)),
            None => show(self.ours),
        };
        [
            self.name.clone(),
            both(|sample| grouped(sample.per_second)),
            self.ratio().map(|ratio| format!("**{ratio:.1}×**")).unwrap_or_default(),
            self.goal.map(|goal| format!("{goal}×")).unwrap_or_default(),
            self.is_met().map(verdict).unwrap_or_default(),
            both(|sample| format!("{:.1}", sample.p50_ms)),
            both(|sample| format!("{:.1}", sample.p99_ms)),
            both(|sample| match sample.database_cpu_us {
                0.0 => grouped(sample.cpu_us),
                database => format!("{} + {}", grouped(sample.cpu_us), grouped(database)),
            }),
            both(|sample| grouped(sample.peak_memory / MIB)),
        ]
    }
}

impl Report {
    pub(crate) fn new(machine: String, Options { runs, seconds, .. }: &Options) -> Self {
        let setting = format!(
            "Machine: {machine}. Each rate is the median of {runs} runs of {seconds} s (up to 10 s for a slow server)."
        );
        Self { setting, rates: Vec::new(), goals: Vec::new() }
    }

    pub(crate) fn add_note(&mut self, sentence: String) {
        self.setting += &format!("\n{sentence}");
    }

    pub(crate) fn add_rate(&mut self, name: &'static str, goals: Goals, side: Side, sample: Sample) {
        if sample.failed_runs > 0 {
            self.add_note(format!(
                "{name}: {} of the peer's runs failed, and were repeated.",
                sample.failed_runs
            ));
        }
        let place = self.rates.iter().position(|rate| rate.name == name).unwrap_or_else(|| {
            self.rates.push(Rate { name, goals, samples: [None; 3] });
            self.rates.len() - 1
        });
        self.rates[place].samples[side as usize] = Some(sample);
    }

    pub(crate) fn add_goal(
        &mut self,
        name: impl Into<String>,
        goal: impl Into<String>,
        found: String,
        met: bool,
    ) {
        let name = name.into();
        eprintln!("{name}: {found}");
        self.goals.push([name, goal.into(), found, verdict(met)]);
    }

    /// A figure that has no target.
    pub(crate) fn add_figure(&mut self, name: &str, found: String) {
        eprintln!("{name}: {found}");
        self.goals.push([name.to_owned(), String::new(), found, String::new()]);
    }

    fn comparisons(&self) -> Vec<Comparison> {
        let compare = |side: Side, rate: &Rate| {
            let (name, goal) = match side {
                Side::Cluster => (format!("{}, on PostgreSQL", rate.name), rate.goals.1),
                _ => (rate.name.to_owned(), Some(rate.goals.0)),
            };
            let (ours, theirs) = (rate.samples[side as usize]?, rate.samples[Side::Peer as usize]);
            Some(Comparison { name, goal, ours, theirs })
        };
        let of_side = |side: Side| self.rates.iter().filter_map(move |rate| compare(side, rate));
        of_side(Side::Keystead).chain(of_side(Side::Cluster)).collect()
    }

    /// The targets are for whoever runs the benchmark. The docs get only what was measured.
    pub(crate) fn markdown(&self, with_targets: bool) -> String {
        let heads = "Work|Requests/s (peer's)|Ratio|Target|Met|p50, ms|p99, ms|CPU each, µs|Peak MiB";
        let rates: Vec<[String; 9]> = self.comparisons().iter().map(Comparison::row).collect();
        format!(
            "{}\n{}{}",
            self.setting,
            table(heads, &rates, with_targets),
            table("Measure|Target|Found|Met", &self.goals, with_targets)
        )
    }

    pub(crate) fn record(&self) -> Result<()> {
        let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs");
        let page = fs::read_to_string(docs.join("performance.md"))?;
        let (before, (_, after)) = (page.split_once(BEGIN))
            .and_then(|(before, rest)| Some((before, rest.split_once(END)?)))
            .context("docs/performance.md has lost its markers")?;
        fs::write(
            docs.join("performance.md"),
            format!("{before}{BEGIN}\n{}\n{END}{after}", self.markdown(false)),
        )?;
        Ok(fs::write(docs.join("performance.svg"), chart::draw(&self.comparisons()))?)
    }
}

fn table<const N: usize>(heads: &str, rows: &[[String; N]], with_targets: bool) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let heads: Vec<&str> = heads.split('|').collect();
    let shown: Vec<usize> =
        (0..N).filter(|at| with_targets || !["Target", "Met"].contains(&heads[*at])).collect();
    let line = |cells: &[&str]| {
        format!("| {} |\n", shown.iter().map(|at| cells[*at]).collect::<Vec<_>>().join(" | "))
    };
    let rows: String = rows.iter().map(|row| line(&row.each_ref().map(String::as_str))).collect();
    format!("\n{}|{}\n{rows}", line(&heads), "---|".repeat(shown.len()))
}

fn verdict(met: bool) -> String {
    if met { "yes" } else { "**no**" }.to_owned()
}

/// A whole number with commas between its thousands.
pub(crate) fn grouped(number: f64) -> String {
    match number.round() as u64 {
        whole @ ..1000 => whole.to_string(),
        whole => format!("{},{:03}", grouped((whole / 1000) as f64), whole % 1000),
    }
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
