"""The headers that vendors give to the columns of a chain."""

from lovcli.market.settings import InputSettings
from lovcli.market.tables.headers import Vocabulary, header_word

# Best first: where a file has two of a field's headers, the earlier one is read.
_SYNONYMS = {
    "strike": "strike strikeprice strikepx exerciseprice strikes prixdexercice basispreis k",
    "bid": "bid bidprice bestbid bidpx pxbid bid1545 bideod closebid bidclose bidpx00 geld",
    "ask": "ask askprice bestask bestoffer offer offerprice askpx pxask ask1545 askeod closeask "
    "askclose askpx00 brief",
    "expiry": "expirationdate expirydate expiredate expirdate expdate expiry expiration exdate exp "
    "expirydt expires optionexpiration maturity maturitydate lasttradedateorcontractmonth "
    "echeance verfall expireunix",
    "type": "optiontype callput putcall cpflag cp pc right optionright callorput putorcall opttype "
    "optiontyp putcallindicator contracttype type side kind flag",
    "symbol": "underlyingsymbol underlyingticker underlyingassetticker actsymbol stocksymbol "
    "ticker symbol underlying underlier sym stock",
    "root": "root rootsymbol optionroot tradingclass",
    "contract": "contractsymbol optionsymbol occsymbol osisymbol contractname optionticker "
    "localsymbol contract option symbol contractid security description",
    "quote_date": "quotedatetime quotereadtime quotedate valuationdate asofdate asof datadate "
    "pricingdate snapshotdate snapshottime datepulled date tradedate quotetimestamp datetime "
    "timestamp quoteunixtime",
    "quote_time": "quotetime time",
    "last_trade": "lasttradedate lasttradetime lasttradedatetime",
    "spot": "spot spotprice underlyingprice underlyinglast underlyinglastprice underlyingclose "
    "underlyingpx undprice stockprice stkpx activeunderlyingprice activeunderlyingprice1545 "
    "underlyingvalue underlyingassetprice spindx underlying",
    "spot_bid": "underlyingbid underlyingbid1545 underlyingbideod",
    "spot_ask": "underlyingask underlyingask1545 underlyingaskeod",
    "exercise": "exercisestyle exercise exercisetype optionstyle style",
    "am_settled": "amsettlement amsetflag",
    "special_settlement": "ssflag",
}
FIELDS = tuple(_SYNONYMS)
CHAIN_HEADERS: Vocabulary = {field: words.split() for field, words in _SYNONYMS.items()}


def chain_vocabulary(input: InputSettings) -> Vocabulary:
    """The usual headers, with the user's column map in place of them and first to claim."""
    mapped = {str(field): [header_word(header)] for field, header in input.columns.items()}
    return mapped | {field: words for field, words in CHAIN_HEADERS.items() if field not in mapped}
