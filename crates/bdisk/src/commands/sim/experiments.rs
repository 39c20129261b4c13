//! `bdisk sim pvto`, `certifiers`, `dependency`, `mvt` and `compare`.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use bdisk_sim::experiments::{Effort, Table, certifiers, compare, dependency, mvt, pvto};
use bdisk_txn::{Case, Dating};
use clap::builder::RangedU64ValueParser;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Repeat the experiments of the PVTO paper, with occ, pv, to and pvto
    Pvto(Experiment<PvtoArgs>),
    /// Repeat Hwang's experiments, with sq, sg and hybrid
    Certifiers(Experiment<CertifiersArgs>),
    /// Repeat the experiments of the paper on dependency lists
    Dependency(Experiment<DependencyArgs>),
    /// Repeat the experiments of the paper on multiversion transactions
    Mvt(Experiment<MvtArgs>),
    /// Run one workload under every protocol: aborts, latency and uplink bytes
    Compare(Experiment<CompareArgs>),
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    match args {
        Args::Pvto(experiment) => experiment.run(PvtoArgs::run, out),
        Args::Certifiers(experiment) => experiment.run(CertifiersArgs::run, out),
        Args::Dependency(experiment) => experiment.run(DependencyArgs::run, out),
        Args::Mvt(experiment) => experiment.run(MvtArgs::run, out),
        Args::Compare(experiment) => experiment.run(CompareArgs::run, out),
    }
}

#[derive(clap::Args)]
pub(crate) struct Experiment<A: clap::Args> {
    #[command(flatten)]
    parameters: A,
    /// Independent runs for each row
    #[arg(long, value_name = "N", default_value_t = Effort::default().runs, value_parser = clap::value_parser!(u32).range(2..=1000))]
    runs: u32,
    /// Transactions in each run [default: 400 to 2000, by experiment]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    transactions: Option<u32>,
    /// The source of all randomness
    #[arg(long, value_name = "S", default_value_t = Effort::default().seed)]
    seed: u64,
    /// Also write a chart of each measure into this directory
    #[arg(long, value_name = "DIR")]
    svg: Option<PathBuf>,
}

impl<A: clap::Args> Experiment<A> {
    fn run(self, measure: fn(A, Effort) -> Table, out: Output) -> anyhow::Result<()> {
        let Self { parameters, runs, transactions, seed, svg } = self;
        if let Some(dir) = &svg {
            fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        }
        let table = measure(parameters, Effort { runs, transactions, seed });
        if let Some(dir) = &svg {
            for chart in table.charts() {
                let path = dir.join(chart.file_name());
                fs::write(&path, chart.to_string())
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
        }
        if out.json {
            table.rows().iter().try_for_each(|row| out.row(row))
        } else {
            out.line(table)
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct PvtoArgs {
    /// Which figures; a list below replaces the sweep's own
    #[arg(long, value_enum, default_value = "load")]
    sweep: PvtoSweep,
    /// Mean bit-times between the server's transactions
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = clap::value_parser!(u64).range(100_000..=1_000_000_000))]
    server_gap: Vec<u64>,
    /// The chance that an operation of the server writes
    #[arg(long, value_name = "P,...", value_delimiter = ',', value_parser = probability)]
    write_probability: Vec<f64>,
    /// The size of the database
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = count(50, 10_000))]
    objects: Vec<usize>,
    /// Date each commit just above its lower bound, as the paper does
    #[arg(long)]
    epsilon: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PvtoSweep {
    /// The server's load
    Load,
    /// The server's write probability, at the highest load
    Writes,
    /// The size of the database, at the highest load
    Size,
}

impl PvtoArgs {
    fn run(self, effort: Effort) -> Table {
        let sweep = match self.sweep {
            PvtoSweep::Load => pvto::Grid::load(),
            PvtoSweep::Writes => pvto::Grid::writes(),
            PvtoSweep::Size => pvto::Grid::size(),
        };
        let grid = pvto::Grid {
            server_gaps: or(self.server_gap, sweep.server_gaps),
            write_probabilities: or(self.write_probability, sweep.write_probabilities),
            objects: or(self.objects, sweep.objects),
            dating: if self.epsilon { Dating::Epsilon } else { sweep.dating },
        };
        pvto::run(&grid, effort)
    }
}

#[derive(clap::Args)]
pub(crate) struct CertifiersArgs {
    /// How many transactions the interval has committed
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_values_t = certifiers::Grid::default().committed, value_parser = clap::value_parser!(u64).range(20..=300))]
    committed: Vec<u64>,
    /// How many of its six pages a transaction writes
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_values_t = certifiers::Grid::default().writes, value_parser = count(0, 6))]
    writes: Vec<usize>,
}

impl CertifiersArgs {
    fn run(self, effort: Effort) -> Table {
        certifiers::run(
            &certifiers::Grid { committed: self.committed, writes: self.writes },
            effort,
        )
    }
}

#[derive(clap::Args)]
pub(crate) struct DependencyArgs {
    /// Which figures; a list below replaces the sweep's own
    #[arg(long, value_enum, default_value = "window")]
    sweep: DependencySweep,
    /// How many writes a list names
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = count(1, 400))]
    window: Vec<usize>,
    /// How many clients there are
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = count(1, 15))]
    clients: Vec<usize>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum DependencySweep {
    /// The length of the lists
    Window,
    /// The number of clients
    Clients,
}

impl DependencyArgs {
    fn run(self, effort: Effort) -> Table {
        let sweep = match self.sweep {
            DependencySweep::Window => dependency::Grid::window(),
            DependencySweep::Clients => dependency::Grid::population(),
        };
        let (windows, clients) = (or(self.window, sweep.windows), or(self.clients, sweep.clients));
        dependency::run(&dependency::Grid { windows, clients }, effort)
    }
}

#[derive(clap::Args)]
pub(crate) struct MvtArgs {
    /// Which figures; a list below replaces the sweep's own
    #[arg(long, value_enum, default_value = "load")]
    sweep: MvtSweep,
    /// How many transactions are active
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = count(1, 1000))]
    mpl: Vec<usize>,
    /// The chance that an object is written
    #[arg(long, value_name = "P,...", value_delimiter = ',', value_parser = probability)]
    write_probability: Vec<f64>,
    /// The paper's case: 1 lets one committed version of an object await termination, 2 several
    #[arg(long, value_name = "N", value_parser = count(1, 2))]
    case: Option<usize>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum MvtSweep {
    /// Every write follows a read
    Load,
    /// Writes come without reads
    Blind,
    /// Case 1 against speculative locking
    Speculative,
}

impl MvtArgs {
    fn run(self, effort: Effort) -> Table {
        let sweep = match self.sweep {
            MvtSweep::Load => mvt::Grid::reads_first(),
            MvtSweep::Blind => mvt::Grid::blind(),
            MvtSweep::Speculative => mvt::Grid::speculative(),
        };
        let grid = mvt::Grid {
            levels: or(self.mpl, sweep.levels),
            write_probabilities: or(self.write_probability, sweep.write_probabilities),
            case: self.case.map_or(sweep.case, |n| if n == 1 { Case::One } else { Case::Several }),
            ..sweep
        };
        mvt::run(&grid, effort)
    }
}

#[derive(clap::Args)]
pub(crate) struct CompareArgs {
    /// The size of the database: the fewer keys, the more conflicts
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_values_t = compare::Grid::default().keys, value_parser = count(10, 4_000))]
    keys: Vec<usize>,
}

impl CompareArgs {
    fn run(self, effort: Effort) -> Table {
        compare::run(&compare::Grid { keys: self.keys, ..compare::Grid::default() }, effort)
    }
}

fn or<T>(given: Vec<T>, default: Vec<T>) -> Vec<T> {
    if given.is_empty() { default } else { given }
}

fn count(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}

fn probability(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|p| (0.0..=1.0).contains(p)).ok_or("expected a number from 0 to 1")
}
