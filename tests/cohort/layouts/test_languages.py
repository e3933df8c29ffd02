"""Exports in other languages are known by the shape of their header. The headers here are invented."""

import pytest
from cohort_files import load, warned, write

from orderlib.errors import InputError

EXPECTED = [(100, 35, 2.5), (400, 0, 0)]


def core(cohort):
    return cohort.table.select("glucose", "carbs", "bolus").rows()


def libre(header):
    rows = ["08:00,0,90", "08:30,0,110", "08:10,1,,300", "09:00,0,400", '08:15,4,,,,"2,5"']
    rows += ["08:15,5,,,,,,35,3", "09:10,4,,,,,,,,,18"]
    lines = [f"App,S1,16-05-2031 {row}" + "," * 13 for row in rows]
    return "\n".join(["Titel,am,17-05-2031 10:00 UTC,von,Ada", header + "," * 13, *lines, ""])


@pytest.mark.parametrize(
    "header",
    [
        "Gerät,Nummer,Zeitstempel,Typ,Verlauf mg/dL,Scan mg/dL,Schnell,Schnell (Einheiten),Nahrung,"
        "Kohlenhydrate (Gramm),Kohlenhydrate (Portionen),Depot,Depot (Einheiten),Notizen",
        "Appareil,Numéro,Horodatage,Type,Historique mg/dL,Numérisation mg/dL,Rapide,Rapide (unités),Aliment,"
        "Glucides (grammes),Glucides (portions),Longue,Longue (unités),Remarques",
        "Laite,Numero,Aikaleima,Tyyppi,Historia mg/dL,Skannaus mg/dL,Pika,Pika (yksikköä),Ruoka,"
        "Hiilihydraatit (grammaa),Hiilihydraatit (annosta),Pitkä,Pitkä (yksikköä),Muuta",
    ],
)
def test_libreview(tmp_path, header):
    text = libre(header)
    cohort = load(write(tmp_path / "p1.csv", text))
    assert (cohort.summary.format, core(cohort)) == ("LibreView", EXPECTED)
    assert cohort.table["long_acting"].to_list() == [0, 18]
    assert warned(cohort, "another language", f"{header.split(',')[7]} as bolus")


SHORT = """Gerät,Seriennummer,Zeitpunkt,Art,Glukose-Verlauf mg/dL,Glukose-Scan mg/dL,\
Depotinsulin (Einheiten),Kohlenhydrate (Gramm),Schnellwirkendes Insulin (Einheiten)
App,S1,16-05-2031 08:00,0,100,,,,
App,S1,16-05-2031 08:15,4,,,18,35,2.5
App,S1,16-05-2031 09:00,0,400,,,,
"""


@pytest.mark.parametrize("text", [SHORT, SHORT.replace("(", "（").replace(")", "）")], ids=["plain", "wide"])
def test_libreview_without_some_columns_is_not_read_by_position(tmp_path, text):
    assert core(load(write(tmp_path / "p1.csv", text))) == EXPECTED


def test_a_shape_never_overrules_the_settings_or_a_column_of_patients(tmp_path):
    path = write(tmp_path / "p1.csv", SHORT)
    cohort = load(path, time_column="Zeitpunkt", variables={"glucose": "Glukose-Verlauf mg/dL"})
    assert cohort.summary.format == "wide table"
    with pytest.raises(InputError):
        load(write(path, SHORT.replace("Gerät", "patient")))


def dexcom(sensor, high, fast, slow, medium):
    return f"""Index;Tijd (JJJJ-MM-DDTuu:mm:ss);Soort;Subsoort;Info;Waarde (mg/dL);Insuline (e);\
Koolhydraten (gram);Duur (uu:mm:ss)
1;;Alarm;{high};;250;;;
2;2031-05-16T08:00:00;{sensor};;;90;;;
3;2031-05-16T08:10:00;Kalibratie;;;300;;;
4;2031-05-16T08:15:00;Insuline;{fast};;;2,50;;
5;2031-05-16T08:15:00;Eten;;;;;35;
6;2031-05-16T08:30:00;{sensor};;;110;;;
7;2031-05-16T09:00:00;{sensor};{high};;{high};;;
8;2031-05-16T09:10:00;Insuline;{slow};;;18,00;;
9;2031-05-16T09:30:00;Sport;{medium};;;;;00:30:00
"""


@pytest.mark.parametrize(
    "words",
    [
        ("EGV", "Hoog", "Snelwerkend", "Langwerkend", "Gemiddeld"),
        ("VGE", "Alto", "Acción rápida", "Acción prolongada", "Medio"),
        ("EGW", "Hoch", "Schnell wirkend", "Lang wirkend", "Mittel"),
    ],
)
def test_dexcom(tmp_path, words):
    cohort = load(write(tmp_path / "p1.csv", dexcom(*words)))
    assert (cohort.summary.format, core(cohort)) == ("Dexcom Clarity", EXPECTED)
    assert cohort.table.select("long_acting", "exercise").rows() == [(0, 0), (18, 1)]
    assert not warned(cohort, "passed over")


def test_words_that_are_not_known_are_never_guessed(tmp_path):
    cohort = load(write(tmp_path / "p1.csv", dexcom("X", "400", "Fast", "Lassú", "Közepes")))
    assert core(cohort) == EXPECTED
    assert warned(cohort, "1 row of insulin of a kind") and warned(cohort, "1 row of events that last")
    with pytest.raises(InputError, match="Magas"):
        load(write(tmp_path / "p1.csv", dexcom("X", "Magas", "Fast", "Long", "Medium")))


GLOOKO = {
    "cgm_data_1.csv": 'Hora,MCG (mg/dl),Serie\n06.05.2031 08:00,"100,0",S\n06.05.2031 09:00,"400,0",S',
    "bg_data_1.csv": 'Hora,Glucosa (mg/dl),Manual,Serie\n06.05.2031 08:10,"300,0",M,S',
    "Insulin data/bolus_data_1.csv": "Hora,Tipo de insulina,Glucemia (mg/dl),Hidratos (g),Ratio,"
    'Insulina administrada (U),Inicial (U),Serie\n06.05.2031 08:15,Normal,"140,0","35,0",10,"2,5",1,S',
    "Insulin data/basal_data_1.csv": "Hora,Tipo,Duración (minutos),Porcentaje (%),Tasa,Insulina (U),Serie\n"
    '06.05.2031 08:00,Programada,120,,"0,5",1,S',
}


def test_glooko(tmp_path):
    for name, text in GLOOKO.items():
        write(tmp_path / "p1" / name, f"Nombre:Ada,Fechas:06.05.2031 - 06.05.2031\n{text}\n")
    cohort = load(tmp_path)
    assert (cohort.summary.format, core(cohort)) == ("Glooko", EXPECTED)
    assert (cohort.table["basal"].to_list(), cohort.table["time"][0].month) == ([0.5, 0.5], 5)
    write(tmp_path / "p1/Insulin data/bolus_data_1.csv", "Hora,Dosis,Serie\n06.05.2031 08:15,2,S\n")
    with pytest.raises(InputError, match="bolus_data_1"):
        load(tmp_path)


def test_carelink(tmp_path):
    header = (
        "Index;Datum;Zeit;BZ (mg/dL);Basalrate (IE/h);Temp. Menge;Temp. Art;Temp. Dauer (h:mm:ss);Bolusart;"
        "Gewählt (IE);Abgegeben (IE);Faktor (g/IE);KH (Gramm);Sensorkalibrierung (mg/dL);"
        "Sensorglukose (mg/dL);Herkunft"
    )
    text = f"""Nachname;Vorname
Beispiel;Ada

-------;Modell;Pumpe;S1;-------
{header}
0;2031/05/16;08:00:00;300;1,0;;;;;;;;;;;
1;2031/05/16;08:15:00;;;;;;Normal;3,0;2,5;10;35;;;BOLUS_WIZARD
2;2031/05/16;09:00:00;;;150;Prozent;0:30:00;;;;;;;;
3;2031/05/16;09:00:00;;;;;;;21;21;;;;;CLOSED_LOOP_AUTO_INSULIN

-------;Modell;Sensor;S1;-------
{header}
4;2031/05/16;08:00:00;;;;;;;;;;;300;100;
5;2031/05/16;09:00:00;;;;;;;;;;;;400;
"""
    cohort = load(write(tmp_path / "p1.csv", text))
    assert (cohort.summary.format, core(cohort)) == ("CareLink", EXPECTED)
    assert cohort.table["basal"].to_list() == [1, 1]
