"""The picture of the suite `outside`."""

from matplotlib.figure import Figure

from dapctl_sim.bench.outside.trial import Trial
from dapctl_sim.bench.plots import COLOURS


def episodes_figure(trials: dict[str, Trial]) -> Figure:
    """For each task, a row for each output: the first episode on the left, and the last on the right."""
    heights = [trial.task.plant["states"] + 0.5 for trial in trials.values()]
    figure = Figure(figsize=(12, 1.5 * sum(heights) + 0.6), layout="constrained")
    parts = figure.subfigures(len(trials), 1, squeeze=False, height_ratios=heights)[:, 0]
    for part, (name, trial) in zip(parts, trials.items(), strict=True):
        part.suptitle(f"{name}, seed {trial.seed}: the first episode and the last")
        rows = part.subplots(trial.task.plant["states"], 2, sharex=True, squeeze=False)
        for output, row in enumerate(rows):
            row[0].set_ylabel(trial.task.plant["x_names"][output], fontsize="small")
            for axes, episode in zip(row, (0, -1), strict=True):
                learned, own = trial.learned[episode], trial.own[episode]
                if trial.task.weights[output]:
                    axes.plot(own.setpoints[:, output], color="0.75", linewidth=0.8, label="setpoint")
                axes.plot(own.xs[:, output], color=COLOURS["lqr"], linewidth=0.8, label="own controller")
                axes.plot(learned.xs[:, output], color=COLOURS["dapctl"], linewidth=0.8, label="dapctl")
                if learned.tripped:
                    axes.plot(len(learned.xs) - 1, learned.xs[-1, output], "kx")
        for axes in rows[-1]:
            axes.set_xlabel("tick")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
