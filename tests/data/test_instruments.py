"""The habits of particular oscilloscopes and recorders, on tables whose values are known."""

import numpy as np
import pytest

import labkit

ROWS = np.arange(30)
MILLISECONDS = "[ms]|in ms|t/10^-3 s|Time {ms}|Time <ms>|Time-ms|Time.ms.|Time (ms) since start|X(ms) [2 May]"

# heading, row, and the names and units of its two channels; each is at 100 S/s
EXPORTS = {
    "settings between names and data": (
        "Zeit 1\tMoment\tDrehzahl\ns\tNm\t1/min\n" + "Serial a\tSerial b\tSerial c\n" * 5 + "x\ty\tz",
        "{s}\t{a}\t{b}",
        {"Moment": "N m", "Drehzahl": "rpm"},
    ),
    "settings beside the names": (
        "CH1,CH2,t0 =-3.0e-02, tInc = 1.0e-02,",
        "{a},{b},,",
        {"CH1": "", "CH2": ""},
    ),
    "two columns for each signal": (
        "Name\tScope\n\nName\tP\tName\tQ\nSampleTime[ms]\t10\tSampleTime[ms]\t10\nOffset\t0\tOffset\t0\n"
        "Unit\tkW\tUnit\t(None)",
        "{ms}\t{a}\t{ms}\t{b}",
        {"P": "kW", "Q": ""},
    ),
    "settings for each trace": (
        "Vertical Units,V,,Vertical Units,A\nTIME,CH1,CH2",
        "{s},{a},{b}",
        {"CH1": "V", "CH2": "A"},
    ),
    "labelled lines": ("Header:,Date,Time,P,Q", "Data,1/2/2020,10:11:12;{ms:03},{a},{b}", {"P": "", "Q": ""}),
    "a label on the first row": ("names,time,P,Q", "{label},{s},{a},{b}", {"P": "", "Q": ""}),
    "an index before the time": ("Sample;X(ms);P;Q", "{k};{ms};{a};{b}", {"P": "", "Q": ""}),
    "a fraction after AM": (
        "Time\tP avg\tQ avg",
        "10:11:12 AM.{ms:03}\t{a}\t{b}",
        {"P avg": "", "Q avg": ""},
    ),
    "a clock kept as text": ("Time,P,Q", "'10:11:12.{ms:03},{a},{b}", {"P": "", "Q": ""}),
    "Spanish Windows": ("Hora;P;Q", "1:11:12.{ms:03} p. m.;{a};{b}", {"P": "", "Q": ""}),
    "Japanese Windows": ("日時,P,Q", "2020年1月2日 10:11:12.{ms:03},{a},{b}", {"P": "", "Q": ""}),
    "Korean Windows": ("Time,P,Q", "2020. 1. 2. 오후 1:11:12.{ms:03},{a},{b}", {"P": "", "Q": ""}),
    "a stated unit against a name": ("t,Gen_Ua,P_kW\ns,V,MW", "{s},{a},{b}", {"Gen_Ua": "V", "P_kW": "MW"}),
    "a phase at the end of a name": ("t,Gen_Ua,G1.MW", "{s},{a},{b}", {"Gen_Ua": "", "G1.MW": "MW"}),
    "phases in brackets": ("t,U (A),U (B)", "{s},{a},{b}", {"U (A)": "", "U (B)": ""}),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports(read_text, export):
    heading, row, channels = EXPORTS[export]
    run = read_text(
        heading,
        lambda k: row.format(
            k=k, s=k / 100, ms=10 * k, a=k % 7 + 0.5, b=k % 3 - 0.25, label="values" * (k == 0)
        ),
    )
    assert dict(zip(run.names, run.units, strict=True)) == channels
    np.testing.assert_array_equal(run.values.T, [ROWS % 7 + 0.5, ROWS % 3 - 0.25])
    np.testing.assert_allclose(run.time - run.time[0], ROWS / 100, atol=1e-9)


@pytest.mark.parametrize("name", MILLISECONDS.split("|"))
def test_the_unit_of_time_wherever_its_name_has_it(read_text, name):
    assert read_text(f"{name},P", lambda k: f"{2.5 * k},{k % 7}").rate == pytest.approx(400)


def test_a_delay_is_not_the_time(read_text):
    run = read_text("n,Delay [ms]", lambda k: f"{k},{k % 7}", sample_rate=10)
    assert (run.names, run.rate) == (("Delay",), 10)


def test_prefixes_after_numbers(read_text):
    run = read_text("Time\tU [V]\tGap", lambda k: f"{5 * k}m\t{('950m', '1.5', '1.25k')[k % 3]}\t{k % 2} m")
    assert (run.rate, run.units) == (200, ("V", "m"))
    np.testing.assert_array_equal(run.values[:3].T, [[0.95, 1.5, 1250], [0, 1, 0]])


def test_a_clock_without_colons(read_text):
    run = read_text("Time,P", lambda k: f"{235950 + k if k < 10 else k - 10:06},{k % 7}")
    np.testing.assert_array_equal(run.time, ROWS)
    paused = read_text("Time,P", lambda k: f"{130 + k if k < 10 else 220 + k},{k % 7}")
    assert paused.time[[0, -1]].tolist() == [130, 249]


@pytest.mark.parametrize("days", [(45322, 45323), (20240131, 20240201)])
@pytest.mark.parametrize(
    "clock", [lambda s: f"{s // 3600}:{s // 60 % 60}:{s % 60}", lambda s: (s + 0.5) / 86400]
)
def test_numbered_days_across_midnight(read_text, days, clock):
    run = read_text("Date,Time,P", lambda k: f"{days[k >= 10]},{clock((k - 10) % 86400)},{k % 7}")
    assert run.names == ("P",)
    assert "2024-01-31 23:59:50" in run.notes[0]
    np.testing.assert_allclose(run.time, ROWS, atol=1e-6)


def test_two_columns_of_whole_numbers_are_not_one_with_decimal_commas(read_text):
    np.testing.assert_array_equal(read_text("time,P", lambda k: f"{k},{k % 7}")["P"], ROWS % 7)


def test_a_clock_before_its_trigger(read_text):
    run = read_text("time,P", lambda k: f"{'-' * (k < 20)}00:00:{abs(k - 20):02},{k % 7}")
    np.testing.assert_array_equal([run.time, run["P"]], [ROWS, ROWS % 7])


@pytest.mark.parametrize("start", [637134334720000000, 132224334720000000])
def test_ticks_of_windows(read_text, start):
    assert read_text("Timestamp,P", lambda k: f"{start + k * 10**6},{k % 7}").rate == pytest.approx(10)


@pytest.mark.parametrize("row", ["<{k}.5,{k},1", "{k},({k}.5),1", "{k},{k}.5-,1"])
def test_first_rows_in_an_unread_form_are_not_taken_for_a_heading(read_text, row):
    with pytest.raises(labkit.InputError, match="line 2"):
        read_text("time,P,Q", lambda k: row.format(k=k) if k < 5 else f"{k},{k % 7},1")


def test_every_missing_signal_is_named_at_once(tmp_path):
    (tmp_path / "run.csv").write_text("time,a,Q\n0,1,2\n1,2,3\n")
    with pytest.raises(labkit.InputError, match=r"'Pm'.* lacks 'Efd'.*'Pm': 'COLUMN', 'Efd': 'COLUMN'"):
        labkit.read(tmp_path / "run.csv", columns=["Pm", "Efd", "Q"])


@pytest.mark.parametrize("name", ["Second", "Elapsed", "Time"])
def test_lvm_channel_equal_to_time_is_kept(tmp_path, name):
    header = "LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\tOne\n***End_of_Header***\t\n\t\n"
    header += f"Channels\t2\nY_Unit_Label\tV\ts\n***End_of_Header***\nX_Value\tVoltage\t{name}\tComment\n"
    (tmp_path / "run.lvm").write_text(header + "".join(f"{k / 4}\t1.5\t{k / 4}\n" for k in range(20)))
    recording = labkit.read(tmp_path / "run.lvm")
    assert recording.names == ("Voltage", name)
    np.testing.assert_array_equal(recording[name], np.arange(20) / 4)
