"""The headers that vendors give to the columns of a chain."""

from itertools import product

from lovcli.market.settings import InputSettings
from lovcli.market.tables.headers import Vocabulary, header_word

_TAKEN = (
    "capture captured snapshot fetch fetched retrieved download downloaded pull pulled scrape "
    "scraped collected effective observation business session recv received receive"
)
_WHEN = ("timestamp", "datetime", "date", "time", "")
_WHEN_TAKEN = " ".join(
    map("".join, [*product(_TAKEN.split(), _WHEN), *product(["ts", "timestamp"], _TAKEN.split())])
)
_OF_DAY = product(("time", "ms", "millis", "seconds", "secs"), ("ofday", "sincemidnight"))
_SETTLES = product(
    ("expiry", "expiration", "settle", "settlement"), ("tod", "timeofday", "session", "ampm")
)
VAGUE_STAMPS = (
    *("time", "lastupdated", "lastupdate", "updatedat", "updated"),
    *("tsevent", "eventtime", "ts", "t"),
)
"""Headers that may as well date the last trade, or the vendor's record of the contract."""

# Best first: where a file has two of a field's headers, the earlier one is read.
_SYNONYMS = {
    "strike": "strike strikeprice strikepx exerciseprice strikes prixdexercice basispreis strikepr "
    "k",
    "bid": "bid bidprice bestbid bidpx pxbid bid1545 bideod closebid bidclose bidpx00 geld bp "
    "buyprice1",
    "ask": "ask askprice bestask bestoffer offer offerprice askpx pxask ask1545 askeod closeask "
    "askclose askpx00 brief ap sellprice1",
    "expiry": "expirationdate expirydate expiredate expirdate expdate expiry expiration exdate exp "
    "expirydt expires optionexpiration maturity maturitydate lasttradedateorcontractmonth "
    "echeance verfall expireunix duedate expirytimestamp expirytime vencimento vencimiento "
    "expirygroup",
    "type": "optiontype callput putcall cpflag cp pc right optionright callorput putorcall opttype "
    "optiontyp putcallindicator contracttype type side kind flag",
    "symbol": "underlyingsymbol underlyingticker underlyingassetticker actsymbol stocksymbol "
    "ticker symbol underlying underlier sym stock chainsymbol",
    "root": "root rootsymbol optionroot tradingclass",
    "contract": "contractsymbol optionsymbol occsymbol osisymbol contractname optionticker "
    "instrumentname localsymbol contract option symbol contractid security description",
    "quote_date": "quotedatetime quotereadtime quotedate valuationdate asofdate asof datadate "
    f"pricingdate {_WHEN_TAKEN} datepulled date quotetimeinlong biddate bidtime tradedate "
    "quotetimestamp datetime timestamp quoteunixtime quotetime creationtimestamp "
    + " ".join(VAGUE_STAMPS),
    "quote_time": "quotetime time " + " ".join(map("".join, _OF_DAY)),
    "last_trade": "lasttradedate lasttradetime lasttradedatetime lasttradeat lasttrade "
    "tradetimeinlong",
    "spot": "spot spotprice indexprice estimateddeliveryprice underlyingprice underlyinglast "
    "underlyinglastprice underlyingspot underlyingspotprice underlyingmark underlyingmid "
    "underlyingclose underlyingcloseprice underlyingpx undprice stockprice stkpx "
    "activeunderlyingprice activeunderlyingprice1545 underlyingvalue underlyingassetprice spindx "
    "underlyinglasttradeprice underlying",
    "spot_bid": "underlyingbid underlyingbid1545 underlyingbideod underlyingbidprice",
    "spot_ask": "underlyingask underlyingask1545 underlyingaskeod underlyingaskprice",
    "exercise": "exercisestyle exercise exercisetype optionstyle style",
    "am_settled": "amsettlement amsetflag amsettled settlementtype settlementtime settlement "
    "settletype settletime ampm " + " ".join(map("".join, _SETTLES)),
    "special_settlement": "ssflag nonstandard isnonstandard",
    "exchange": "mic exchangeid exchange venue",
}
FIELDS = tuple(_SYNONYMS)
CHAIN_HEADERS: Vocabulary = {field: words.split() for field, words in _SYNONYMS.items()}


def chain_vocabulary(input: InputSettings) -> Vocabulary:
    """The usual headers, with the user's column map in place of them and first to claim."""
    mapped = {str(field): [header_word(header)] for field, header in input.columns.items()}
    return mapped | {field: words for field, words in CHAIN_HEADERS.items() if field not in mapped}
